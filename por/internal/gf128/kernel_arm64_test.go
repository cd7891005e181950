//go:build !purego

package gf128

import (
	"testing"

	"golang.org/x/sys/cpu"
)

// The other tests would pass on the portable kernel alone if detection failed.
func TestPMULLIsChosen(t *testing.T) {
	if (best == pmull) != cpu.ARM64.HasPMULL {
		t.Errorf("kernel %d was chosen, and the processor has PMULL: %v", best, cpu.ARM64.HasPMULL)
	}
}
