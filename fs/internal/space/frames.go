package space

import (
	"slices"
	"sync"

	"github.com/porfs/porfs/backend/segment"
)

// keptFrames is how many expanded frames stay in memory, for the neighbours
// that share them.
const keptFrames = 128

// A frameBuffer has room for a frame in either form, and for the slack that
// lets zstd copy in wide steps.
type frameBuffer [frameSize + 64]byte

var frameBuffers = sync.Pool{New: func() any { return new(frameBuffer) }}

type frame struct {
	segment     segment.ID
	off, length int
	data        *frameBuffer
}

// frames holds the frames that were expanded last.
type frames struct {
	mu   sync.Mutex
	kept []frame // least recently used first; guarded by mu
}

// copyTo fills buf with a run's bytes, if its frame is there.
func (fs *frames) copyTo(buf []byte, run Run) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for i, f := range slices.Backward(fs.kept) {
		if f.off == run.Off && f.segment == run.Segment && f.length == run.Frame {
			fs.kept = append(slices.Delete(fs.kept, i, i+1), f)
			copy(buf, f.data[run.Skip:f.length])
			return true
		}
	}
	return false
}

// keep takes over the buffer that holds a run's frame.
func (fs *frames) keep(run Run, data *frameBuffer) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if len(fs.kept) == keptFrames {
		frameBuffers.Put(fs.kept[0].data)
		fs.kept = slices.Delete(fs.kept, 0, 1)
	}
	fs.kept = append(fs.kept, frame{run.Segment, run.Off, run.Frame, data})
}
