package anchor

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// maxKeyNumber is the highest that an envelope can name.
const maxKeyNumber = 1<<16 - 1

// Config says how a volume is stored. It seldom changes.
type Config struct {
	Volume     string           `json:"volume"`     // random, in hex
	Generation uint64           `json:"generation"` // rises with every change
	Layout     segment.Layout   `json:"layout"`     // of new segments
	Tags       keystore.TagMode `json:"tags"`
	Compress   bool             `json:"compress"`
	Stores     []string         `json:"stores"`                // locations, by slot; empty where a store has left
	WrappedKey []byte           `json:"wrapped_key,omitempty"` // absent without a passphrase

	// Format is 0 in format 1, which has none of the fields that follow.
	Format int `json:"format,omitempty"`

	Shapes segment.Shapes `json:"shapes,omitempty"`
	Shape  int            `json:"shape,omitempty"` // of new segments
	// Older are the other shapes that the newest head's segments may still have.
	Older []int `json:"older_shapes,omitempty"`
	// Next, if set, is where the pieces will be once they have been copied as they are.
	Next *Arrangement `json:"next,omitempty"`
	// Left are the stores that have lately left the volume, and Emptying those that may still hold its objects.
	Left     []string `json:"left,omitempty"`
	Emptying []string `json:"emptying,omitempty"`

	// KeyID names the master key, and KeySince is the generation that brought it in.
	KeyID    string `json:"key_id,omitempty"`
	KeySince uint64 `json:"key_since,omitempty"`
	// OlderKeys are the master keys that something in the stores may still need, by number, sealed with the current one.
	OlderKeys map[int][]byte `json:"older_keys,omitempty"`

	Dedup bool `json:"dedup,omitempty"` // new data that the volume already has is not stored again

	Lock *Lock `json:"lock,omitempty"` // nil if the volume has never had one
}

// An Arrangement is a volume's stores, and how the current shape's pieces lie in them.
type Arrangement struct {
	Stores    []string          `json:"stores"`
	Placement segment.Placement `json:"placement"`
}

// Clone returns a copy that shares nothing that is ever changed in place.
func (c Config) Clone() Config {
	c.Stores, c.Shapes, c.Older = slices.Clone(c.Stores), slices.Clone(c.Shapes), slices.Clone(c.Older)
	c.Left, c.Emptying, c.OlderKeys = slices.Clone(c.Left), slices.Clone(c.Emptying), maps.Clone(c.OlderKeys)
	return c
}

// FormatNumber returns the format of all that is written under the configuration.
func (c Config) FormatNumber() int { return max(1, c.Format) }

// HeadGeneration returns the generation as a head records it, which in format 1 is not at all.
func (c Config) HeadGeneration() uint64 {
	if c.Format < 2 {
		return 0
	}
	return c.Generation
}

// Slots returns those that hold a store.
func (c Config) Slots() (set backend.StoreSet) {
	for slot, address := range c.Stores {
		if address != "" {
			set |= backend.StoresOf(slot)
		}
	}
	return set
}

// AllShapes returns Shapes or, in format 1, the only shape that there is.
func (c Config) AllShapes() segment.Shapes {
	if c.Format < 2 {
		return segment.Shapes{{Layout: c.Layout, Placement: segment.Placement{Stores: c.Slots()}}}
	}
	return c.Shapes
}

// Current returns the shape of new segments.
func (c Config) Current() segment.Shape { return c.AllShapes()[c.Shape] }

// Changing reports whether a change of stores, parity or key has been begun and not finished.
func (c Config) Changing() bool { return c.Next != nil || len(c.Older)+len(c.Emptying) > 0 }

// Rotating reports whether the newest head may still have segments under an older key.
func (c Config) Rotating() bool {
	return slices.ContainsFunc(c.Older, func(n int) bool { return c.Shapes[n].Key != c.Current().Key })
}

// Quorum returns which stores must take a head, or show it. It holds if each shape in use could be read.
func (c Config) Quorum() (q backend.Quorum) {
	for _, n := range append([]int{c.Shape}, c.Older...) {
		shape := c.AllShapes()[n]
		q = append(q, backend.Group{Stores: shape.Stores, Spare: shape.Spare()})
	}
	return q
}

// Upgraded returns the configuration in format 2, with the same shape and key.
func (c Config) Upgraded(master keystore.MasterKey) Config {
	c.Shapes, c.Format, c.KeyID = c.AllShapes(), 2, master.ID()
	return c
}

// Keys returns the master keys by number, given the current one.
func (c Config) Keys(master keystore.MasterKey) map[int]keystore.MasterKey {
	keys := map[int]keystore.MasterKey{c.Current().Key: master}
	for number, sealed := range c.OlderKeys {
		// If the master key is not this configuration's, Connect tells.
		if key, err := keyCipher(master).Open(nil, nil, sealed, []byte(strconv.Itoa(number))); err == nil && len(key) == len(master) {
			keys[number] = keystore.MasterKey(key)
		}
	}
	return keys
}

// SetKeys has the configuration hold some older keys, and name the current one.
func (c *Config) SetKeys(keys map[int]keystore.MasterKey) {
	current := c.Current().Key
	c.KeyID, c.OlderKeys = keys[current].ID(), map[int][]byte{}
	for number, key := range keys {
		if number != current {
			c.OlderKeys[number] = keyCipher(keys[current]).Seal(nil, nil, key[:], []byte(strconv.Itoa(number)))
		}
	}
}

func keyCipher(master keystore.MasterKey) cipher.AEAD {
	block, _ := aes.NewCipher(master.Derive("older keys", nil)) // the key's length is fixed
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

// Validate reports what makes a configuration impossible, if anything.
func (c Config) Validate() error {
	if id, err := hex.DecodeString(c.Volume); err != nil || len(id) != volumeIDSize || len(c.Stores) > backend.MaxStores {
		return errors.New("it lacks the volume's id, or has too many stores")
	}
	shapes := c.AllShapes()
	for _, n := range append([]int{c.Shape}, c.Older...) {
		if n < 0 || n >= len(shapes) {
			return fmt.Errorf("it has no shape %d", n)
		}
	}
	for _, shape := range shapes {
		if err := shape.Validate(); err != nil {
			return err
		} else if shape.Key < 0 || shape.Key > maxKeyNumber {
			return fmt.Errorf("there can be no key %d", shape.Key)
		}
	}
	if c.Quorum().Stores() != c.Slots() || c.Layout != c.Current().Layout || c.Format < 2 && c.Slots().Len() != len(c.Stores) {
		return errors.New("its shapes do not match its stores")
	}
	if c.Next != nil {
		return c.Arranged().Validate()
	}
	return c.Lock.validate()
}

// sharesHistory reports whether one of two configurations can have led to the other.
// If not, a shape's number means one thing in the first, and another in the second.
func (c Config) sharesHistory(other Config) bool {
	if c.Generation > other.Generation {
		c, other = other, c
	}
	earlier, later := c.AllShapes(), other.AllShapes()
	return c.Format <= other.Format && len(earlier) <= len(later) && slices.EqualFunc(earlier, later[:len(earlier)], func(a, b segment.Shape) bool {
		return a == b || c.Generation < other.Generation && a.SamePieces(b)
	}) && (c.Generation < other.Generation || len(earlier) == len(later))
}

// Arranged returns the configuration as it will be once Next holds.
func (c Config) Arranged() Config {
	c = c.Clone()
	if c.Next != nil && c.Format >= 2 {
		c.Stores, c.Shapes[c.Shape].Placement = slices.Clone(c.Next.Stores), c.Next.Placement
	}
	c.Next = nil
	return c
}
