package backend

import (
	"encoding/json"
	"fmt"
	"math/bits"
	"slices"
)

// MaxStores is the number of slots that a volume has for stores.
const MaxStores = 64

// A StoreSet has a bit for each slot. In JSON it is a list of slots.
type StoreSet uint64

// FirstStores returns the slots from 0 up to n.
func FirstStores(n int) StoreSet { return 1<<n - 1 }

// StoresOf returns the set of some slots.
func StoresOf(slots ...int) (s StoreSet) {
	for _, slot := range slots {
		s |= 1 << slot
	}
	return s
}

// Has reports whether a slot is in the set.
func (s StoreSet) Has(slot int) bool { return s&(1<<slot) != 0 }

// Len returns the number of slots.
func (s StoreSet) Len() int { return bits.OnesCount64(uint64(s)) }

// List returns the slots in rising order.
func (s StoreSet) List() (slots []int) {
	for ; s != 0; s &= s - 1 {
		slots = append(slots, bits.TrailingZeros64(uint64(s)))
	}
	return slots
}

// Nth returns List()[n].
func (s StoreSet) Nth(n int) int {
	for range n {
		s &= s - 1
	}
	return bits.TrailingZeros64(uint64(s))
}

// Rank is the inverse of Nth.
func (s StoreSet) Rank(slot int) int { return (s & FirstStores(slot)).Len() }

// Ranks returns the ranks in s of the slots of a subset. People, provers and outside
// auditors number a volume's stores by rank, and know nothing of vacant slots.
func (s StoreSet) Ranks(subset StoreSet) (ranks StoreSet) {
	for _, slot := range (subset & s).List() {
		ranks |= 1 << s.Rank(slot)
	}
	return ranks
}

// MarshalJSON implements json.Marshaler.
func (s StoreSet) MarshalJSON() ([]byte, error) { return json.Marshal(s.List()) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *StoreSet) UnmarshalJSON(data []byte) error {
	var slots []int
	if err := json.Unmarshal(data, &slots); err != nil {
		return err
	}
	if slices.ContainsFunc(slots, func(slot int) bool { return slot < 0 || slot >= MaxStores }) {
		return fmt.Errorf("a store's slot is from 0 to %d", MaxStores-1)
	}
	*s = StoresOf(slots...)
	return nil
}

// A Group is some stores, of which any Spare may fail.
type Group struct {
	Stores StoreSet
	Spare  int
}

// A Quorum holds while each of its groups does.
type Quorum []Group

// Stores returns the stores of all groups.
func (q Quorum) Stores() (all StoreSet) {
	for _, g := range q {
		all |= g.Stores
	}
	return all
}

// Overlapping returns a quorum whose stores always include one of any set with which q holds.
// For a mirror that takes all of them.
func (q Quorum) Overlapping() Quorum {
	q = slices.Clone(q)
	for i, g := range q {
		q[i].Spare = min(g.Spare, g.Stores.Len()-g.Spare-1)
	}
	return q
}

// Survives reports whether the quorum holds without some stores.
func (q Quorum) Survives(failed StoreSet) bool {
	return !slices.ContainsFunc(q, func(g Group) bool { return (g.Stores & failed).Len() > g.Spare })
}
