package s3

import (
	"crypto/md5"
	"encoding/base64"
	"math/rand/v2"
	"sync"
	"testing"
)

func TestChecksumsAreRightHoweverManyAreWantedAtOnce(t *testing.T) {
	data := make([]byte, 3*quickHash)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	random := rand.New(rand.NewPCG(1, 2))
	hashAtOnce := func() {
		for _, objects := range []int{1, 2, 3, laneCount, 3 * laneCount} {
			var hashing sync.WaitGroup
			for range objects {
				object := data[random.IntN(100):][:quickHash-100+random.IntN(quickHash)]
				sum := md5.Sum(object)
				hashing.Go(func() {
					if got, want := contentMD5(object), base64.StdEncoding.EncodeToString(sum[:]); got != want {
						t.Errorf("among %d objects, one of %d bytes gets %s instead of %s", objects, len(object), got, want)
					}
				})
			}
			hashing.Wait()
		}
	}
	hashAtOnce()
	if lanes() == nil {
		return
	}
	for range cap(turns) { // so that all must go through the lanes
		turns <- struct{}{}
		defer func() { <-turns }()
	}
	hashAtOnce()
}
