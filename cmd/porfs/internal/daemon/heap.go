package daemon

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	// Left alone, the collector lets the heap grow to twice what is in use. But
	// most of that is the code's tables and work space, which cost nothing to mark.
	heapGrowthPercent = 25
	// heapLimit is where the collector starts to work harder.
	heapLimit = 272 << 20
	// heapOverhead is what the runtime counts against that limit besides the objects.
	heapOverhead = 32 << 20
)

// limitHeap sets the collector up for a daemon, unless the user has, and runs until ctx ends.
// The limit rises with what is in use, since a large volume would otherwise keep the collector running.
func limitHeap(ctx context.Context) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(heapGrowthPercent)
	}
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	live, limit := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}, int64(heapLimit)
	debug.SetMemoryLimit(limit)
	ctxsync.Every(ctx, time.Second, func() {
		metrics.Read(live)
		if next := max(heapLimit, int64(live[0].Value.Uint64())/8*9+heapOverhead); next != limit {
			limit = next
			debug.SetMemoryLimit(limit)
		}
	})
}
