package integration

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// These benchmarks each run once, at a tenth of their size with -short:
//
//	go test ./integration -run '^$' -bench Scale -benchtime 1x -timeout 1h

func scaleSize(full int) int {
	if testing.Short() {
		return full / 10
	}
	return full
}

// samples are repeated measurements, in seconds.
type samples []float64

func (s *samples) time(fn func()) {
	start := time.Now()
	fn()
	*s = append(*s, time.Since(start).Seconds())
}

func (s samples) median() float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }

// quietFlags leave only the measured work to the daemon.
var quietFlags = []string{"--audit-every", "off"}

// A crowd is a volume with a tenth of its files in one folder, and the others
// in folders of a thousand.
type crowd struct {
	store store
	mnt   *mount
	files int

	mounts, lookups, scattered, creates, collections, restores samples

	writingKiB, collectingKiB int // the daemon's peaks
}

// name scatters the names, so that their order is not that of creation.
func (c *crowd) name(i int) string {
	folder := "large"
	if i >= c.files/10 {
		folder = fmt.Sprint(i / 1000)
	}
	return fmt.Sprintf("%s/%s/file-%08x", c.mnt.dir, folder, uint32(i)*2654435761)
}

func createSmall(name string) error {
	return withFile(name, unix.O_CREAT|unix.O_EXCL|unix.O_WRONLY, func(fd int) error { return pwriteAll(fd, []byte(name), 0) })
}

func newCrowd(b *testing.B, files int) *crowd {
	c := &crowd{store: newStore(b, minio), files: files}
	c.mnt = newMachine(b).mount(c.store.url, append(quietFlags, "--init")...)
	var writers errgroup.Group
	writers.SetLimit(4)
	for first := 0; first < files; first += 1000 {
		check(b, os.MkdirAll(filepath.Dir(c.name(first)), 0o755))
		writers.Go(func() (err error) {
			for i := first; i < first+1000 && err == nil; i++ {
				err = createSmall(c.name(i))
			}
			return err
		})
	}
	check(b, writers.Wait())
	c.mnt.sync()
	c.writingKiB = c.mnt.peakKiB()
	c.mnt.machine.must("gc", "--grace", "0")
	c.mnt.umount()
	return c
}

// measure mounts afresh, so that neither the kernel nor the daemon knows a name.
func (c *crowd) measure(b *testing.B, round, calls int) {
	c.mounts.time(func() { c.mnt = c.mnt.machine.mountOn(c.mnt.dir, c.store.url, quietFlags...) })
	dice, large := rand.New(rand.NewPCG(uint64(round), 0)), c.files/10
	lookUp := func(into *samples, first, count int) {
		chosen := dice.Perm(count)[:calls]
		into.time(func() {
			for _, i := range chosen {
				lstatOf(b, c.name(first+i))
			}
		})
	}
	lookUp(&c.lookups, 0, large)
	lookUp(&c.scattered, large, c.files-large)
	name := func(i int) string { return fmt.Sprint(c.name(i), "-", round) }
	c.creates.time(func() {
		for i := range calls {
			check(b, createSmall(name(i)))
		}
	})
	for i := range calls {
		check(b, os.Remove(name(i)))
	}
	c.mnt.sync()
	c.collections.time(func() { c.mnt.machine.must("gc", "--grace", "0") })
	c.collectingKiB = max(c.collectingKiB, c.mnt.peakKiB())
	c.mnt.umount()
	fresh, path := newMachine(b), strings.TrimPrefix(c.name(0), c.mnt.dir)
	c.restores.time(func() { fresh.must("restore", c.store.url, path, "--to", "restored") })
}

func BenchmarkScaleManyFiles(b *testing.B) {
	calls := scaleSize(5000)
	small, large := newCrowd(b, scaleSize(100_000)), newCrowd(b, scaleSize(1_000_000))
	for round := range 7 { // in turns, so that both meet the same noise
		small.measure(b, round, calls)
		large.measure(b, round, calls)
	}
	b.ReportMetric(0, "ns/op")
	for what, pair := range map[string][2]samples{
		"mount":   {small.mounts, large.mounts},
		"gc":      {small.collections, large.collections},
		"restore": {small.restores, large.restores},
	} {
		b.ReportMetric(pair[1].median(), "s/"+what)
		b.ReportMetric(pair[1].median()/pair[0].median(), what+"-ratio")
	}
	for what, pair := range map[string][2]int{"writing": {small.writingKiB, large.writingKiB}, "gc": {small.collectingKiB, large.collectingKiB}} {
		b.ReportMetric(float64(pair[1])/1024, "MiB/"+what)
		b.ReportMetric(float64(pair[1])/float64(pair[0]), what+"-memory-ratio")
	}
	for what, pair := range map[string][2]samples{
		"lookup":           {small.lookups, large.lookups},
		"scattered-lookup": {small.scattered, large.scattered},
		"create":           {small.creates, large.creates},
	} {
		b.ReportMetric(pair[1].median()/float64(calls)*1e6, "µs/"+what)
		b.ReportMetric(pair[1].median()/pair[0].median(), what+"-ratio")
	}
}

// The ratio compares a file of 1 TiB with one of 1 MiB. Each has data only in its last byte.
func BenchmarkScaleSparseFile(b *testing.B) {
	s := newStore(b, minio)
	mnt := newMachine(b).mount(s.url, append(quietFlags, "--init")...)
	stored, times := map[int64]int64{}, map[int64]*samples{1 << 20: {}, 1 << 40: {}}
	for round := range 7 {
		for size, into := range times {
			mnt.sync()
			_, before := s.usage()
			into.time(func() {
				for i := range 100 {
					check(b, withFile(mnt.path(fmt.Sprint(size, "-", round, "-", i)), unix.O_CREAT|unix.O_RDWR, func(fd int) error {
						err := pwriteAll(fd, []byte{1}, size-1)
						wantSame(b, "stretches of data", len(dataRanges(b, fd)), 1)
						return err
					}))
				}
			})
			mnt.sync()
			_, after := s.usage()
			stored[size] += after - before
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times[1<<40].median()/times[1<<20].median(), "time-ratio")
	b.ReportMetric(float64(stored[1<<40])/float64(stored[1<<20]), "stored-ratio")
	b.ReportMetric(float64(stored[1<<40])/700, "stored-B/file")
}

// A patchwork is a file of 4,000 bytes for each of the places where 1,000 were rewritten.
type patchwork struct {
	store        store
	mnt          *mount
	content      []byte
	cold, cached samples
}

func newPatchwork(b *testing.B, places int) *patchwork {
	p := &patchwork{store: newStore(b, minio), content: randomBytes(1, 4000*places)}
	p.mnt = newMachine(b).mount(p.store.url, append(quietFlags, "--init")...)
	writeFile(b, p.mnt.path("file"), p.content)
	dice, patches := rand.New(rand.NewPCG(1, 0)), randomBytes(2, 1000*places)
	check(b, withFile(p.mnt.path("file"), unix.O_WRONLY, func(fd int) error {
		for patch := range slices.Chunk(patches, 1000) {
			off := dice.IntN(len(p.content) - len(patch))
			copy(p.content[off:], patch)
			check(b, pwriteAll(fd, patch, int64(off)))
		}
		return nil
	}))
	p.mnt.umount()
	return p
}

func (p *patchwork) measure(b *testing.B) {
	check(b, os.RemoveAll(p.mnt.machine.cache))
	for _, into := range []*samples{&p.cold, &p.cached} {
		p.mnt = p.mnt.machine.mountOn(p.mnt.dir, p.store.url, quietFlags...)
		f, err := os.Open(p.mnt.path("file"))
		check(b, err)
		buf := make([]byte, 1<<20)
		into.time(func() {
			for want := range slices.Chunk(p.content, len(buf)) {
				if _, err := io.ReadFull(f, buf[:len(want)]); err != nil || !bytes.Equal(buf[:len(want)], want) {
					b.Fatalf("the file is not as it was written: %v", err)
				}
			}
		})
		check(b, f.Close())
		p.mnt.umount()
	}
}

// The ratios compare the time for a byte with that in a file of a tenth of the
// size and of the rewrites. Reading in linear time makes them 1.
func BenchmarkScaleRewrittenFile(b *testing.B) {
	small, large := newPatchwork(b, scaleSize(10_000)), newPatchwork(b, scaleSize(100_000))
	for range 3 {
		small.measure(b)
		large.measure(b)
	}
	b.ReportMetric(0, "ns/op")
	for what, pair := range map[string][2]samples{"cold": {small.cold, large.cold}, "cached": {small.cached, large.cached}} {
		b.ReportMetric(float64(len(large.content))/1e6/pair[1].median(), what+"-MB/s")
		b.ReportMetric(pair[1].median()/pair[0].median()/10, what+"-ratio")
	}
}
