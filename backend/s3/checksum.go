package s3

import (
	"crypto/md5"
	"encoding/base64"
	"runtime"
	"sync"

	md5simd "github.com/minio/md5-simd"
	"golang.org/x/sys/cpu"
)

const (
	// quickHash is the most bytes that are hashed without waiting for a turn. That takes about 2 ms.
	quickHash = 1 << 20
	// laneCount is how many objects one processor hashes side by side with AVX2.
	laneCount = 8
)

// turns has large objects hashed one after another. If they shared the processors evenly,
// none could leave before all were hashed, and none would be left for programs' calls.
var turns = make(chan struct{}, max(1, runtime.GOMAXPROCS(0)-1))

// lanes returns the idle hashers for objects that find no turn free, or nil if there are
// none to be had. Side by side, each object takes longer, and all take half the processor time.
// The hashers are used again and again, since md5simd never forgets one that is closed.
var lanes = sync.OnceValue(func() chan md5simd.Hasher {
	if !cpu.X86.HasAVX2 {
		return nil
	}
	server, idle := md5simd.NewServer(), make(chan md5simd.Hasher, laneCount)
	for range laneCount {
		idle <- server.NewHash()
	}
	return idle
})

// contentMD5 returns the only checksum that every server knows.
func contentMD5(data []byte) string { return base64.StdEncoding.EncodeToString(hash(data)) }

func hash(data []byte) []byte {
	if len(data) > quickHash {
		if lane := awaitTurn(); lane != nil {
			defer func() { lanes() <- lane }()
			lane.Reset()
			_, _ = lane.Write(data) // only a closed one fails
			return lane.Sum(nil)
		}
		defer func() { <-turns }()
	}
	sum := md5.Sum(data)
	return sum[:]
}

// awaitTurn takes a turn, or else returns a lane. While some lanes are in use, another costs little.
func awaitTurn() md5simd.Hasher {
	if idle := lanes(); len(idle) == cap(idle) {
		select {
		case turns <- struct{}{}:
			return nil
		default:
		}
	}
	select {
	case lane := <-lanes():
		return lane
	default:
	}
	select {
	case turns <- struct{}{}:
		return nil
	case lane := <-lanes():
		return lane
	}
}
