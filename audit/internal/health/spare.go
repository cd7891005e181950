package health

import (
	"math"
	"math/bits"
	"slices"

	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
)

// spareForHeads returns how many more stores the configuration and the newest head can lose.
func spareForHeads(quorum backend.Quorum, stores ledger.Stores, behind backend.StoreSet) int {
	spare := backend.MaxStores
	for _, g := range quorum {
		for _, slot := range g.Stores.List() {
			if store := stores.At(slot); store.Silent || behind.Has(slot) || len(store.Faults) >= anchor.Copies {
				g.Spare--
			}
		}
		spare = min(spare, g.Spare)
	}
	return max(spare, 0)
}

// unseenDamage returns how many records of one copy of a segment may be damaged
// beyond what its verdict names, and whether the verdict bounds that at all.
func unseenDamage(s segment.Info, v ledger.Verdict) (records int, bounded bool) {
	switch {
	case v.Problem != nil:
		return 0, v.Problem.Counted
	case v.Method == ledger.MethodProver: // its challenges are sized for this
		return s.TestedDistance() - 1, true
	case v.Method == ledger.MethodProverFull:
		return 1, true
	}
	return int(math.Round((1 - v.Bound) * float64(s.N()))), true
}

// spareStores returns how many of the stores that answer a segment can lose,
// if some of its objects are damaged, and some more records may be.
func spareStores(s segment.Info, damaged ledger.PieceSet, unseen int, stores ledger.Stores) (spare int) {
	var held [backend.MaxStores]int
	left := 0
	for object := range s.Objects() {
		if slot := s.Slot(object, len(stores)); !damaged.Has(object) && !stores.At(slot).Silent {
			held[slot]++
			left++
		}
	}
	enough := func(pieces int) bool { return pieces*s.PieceRecords()-unseen >= s.K() }
	used := held[:max(len(stores), bits.Len64(uint64(s.Stores)))]
	slices.Sort(used)
	for _, pieces := range slices.Backward(used) {
		if left -= pieces; s.Mirror && !enough(pieces) || !s.Mirror && !enough(left) {
			break
		}
		spare++
	}
	if s.Mirror { // that has counted the copies that can stand alone
		return max(spare-1, 0)
	}
	return spare
}
