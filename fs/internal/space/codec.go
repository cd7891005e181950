package space

import (
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/porfs/porfs/fs/internal/meta"
)

// The options are constant and valid, so neither constructor can fail. Frames
// carry no checksum: the GCM tags have been checked before one is expanded.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(frameSize), zstd.WithEncoderConcurrency(2),
			zstd.WithAllLitEntropyCompression(true)) // hex and base64 have no repeats to find
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(2*frameSize))
		return d
	})
)

// compress returns a frame's compressed form, built in scratch, or nil unless
// that saves an eighth.
func compress(frame, scratch []byte) []byte {
	if looksRandom(frame) {
		return nil
	}
	if packed := encoder().EncodeAll(frame, scratch[:0]); len(packed) < len(frame)-len(frame)/8 {
		return packed
	}
	return nil
}

// looksRandom spots compressed and encrypted data from a sample of 1 KiB, by
// counting the pairs of equal bytes in it. Random bytes give 2,046 of them,
// with a standard deviation of 45.
func looksRandom(frame []byte) bool {
	const strips, stripSize, maxPairs = 32, 32, 2300
	if len(frame) < 4*strips*stripSize {
		return false
	}
	var seen [256]uint16
	pairs := 0
	for i := range strips {
		// The odd offsets keep the sample from falling in step with the data.
		for _, b := range frame[i*(len(frame)/strips)+i*3:][:stripSize] {
			pairs += int(seen[b])
			seen[b]++
		}
	}
	return pairs < maxPairs
}

// expand returns the frame that holds a compressed run, built in buf.
func expand(run Run, stored []byte, buf *frameBuffer) ([]byte, error) {
	frame, err := decoder().DecodeAll(stored, buf[:0])
	if err != nil || len(frame) != run.Frame {
		return nil, fmt.Errorf("frame at %d of segment %v: %w", run.Off, run.Segment, meta.ErrMalformed)
	}
	return append(buf[:0], frame...), nil // zstd is free to have moved it
}
