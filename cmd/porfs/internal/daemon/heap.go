package daemon

import (
	"os"
	"runtime/debug"
)

const (
	// Left alone, the collector lets the heap grow to twice what is in use. But
	// most of that is the code's tables and work space, which cost nothing to mark.
	heapGrowthPercent = 25
	// heapLimit is where the collector starts to work harder.
	heapLimit = 272 << 20
)

// limitHeap sets the collector up for a daemon, unless the user has.
func limitHeap() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(heapGrowthPercent)
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(heapLimit)
	}
}
