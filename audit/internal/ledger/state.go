package ledger

import (
	"fmt"
	"slices"
)

// A State is what is known of a segment or a volume. Greater is worse.
type State uint8

// The states. Package audit documents them, and gives its own the same numbers.
const (
	Healthy State = iota
	Unproven
	Degraded
	Lost
)

// Counts has the number of segments in each State.
type Counts [Lost + 1]int

var stateNames = []string{"healthy", "unproven", "degraded", "lost"}

func (s State) String() string { return stateNames[s] }

// MarshalText implements encoding.TextMarshaler.
func (s State) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *State) UnmarshalText(text []byte) error {
	i := slices.Index(stateNames, string(text))
	if i < 0 {
		return fmt.Errorf("there is no state %.20q", text)
	}
	*s = State(i)
	return nil
}
