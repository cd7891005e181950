package ledger

import (
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
)

// A Cost is what auditing and repair have spent.
type Cost struct {
	Reads           int64 `json:"reads"`
	Writes          int64 `json:"writes"`
	Lists           int64 `json:"lists"`
	BytesRead       int64 `json:"bytes_read"`
	BytesWritten    int64 `json:"bytes_written"`
	ProverResponses int64 `json:"prover_responses"`
	ProverBytes     int64 `json:"prover_bytes"`
}

// StoreCost returns the cost of the requests that s counts.
func StoreCost(s backend.Stats) Cost {
	return Cost{Reads: s.Reads, Writes: s.Writes, Lists: s.Lists, BytesRead: s.BytesRead, BytesWritten: s.BytesWritten}
}

// ProverCost returns the cost of that many responses from a prover.
func ProverCost(responses int) Cost {
	return Cost{ProverResponses: int64(responses), ProverBytes: int64(responses) * segment.RecordSize}
}

// Add adds d to c.
func (c *Cost) Add(d Cost) {
	c.Reads += d.Reads
	c.Writes += d.Writes
	c.Lists += d.Lists
	c.BytesRead += d.BytesRead
	c.BytesWritten += d.BytesWritten
	c.ProverResponses += d.ProverResponses
	c.ProverBytes += d.ProverBytes
}
