package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func (c *crowd) rewrite(b *testing.B, i int) {
	check(b, withFile(c.name(i), unix.O_WRONLY, func(fd int) error { return pwriteAll(fd, []byte("changed"), 0) }))
}

// Each round changes one of a million files, and takes a snapshot. It then reads the old file on a fresh mount.
func BenchmarkScaleSnapshotOfOneChange(b *testing.B) {
	c := newCrowd(b, scaleSize(1_000_000))
	m := c.mnt.machine
	m.must("snapshot", "create", "0")
	var stored []int64
	var takes, reads, besides, restores, diffs, deletes samples
	for round := range 7 {
		c.mnt = m.mountOn(c.mnt.dir, c.store.url, quietFlags...)
		changed, name := c.name(round*1000), fmt.Sprint(round+1)
		path := strings.TrimPrefix(changed, c.mnt.dir)
		c.rewrite(b, round*1000)
		_, before := c.store.usage()
		takes.time(func() { m.must("snapshot", "create", name) })
		_, after := c.store.usage()
		stored = append(stored, after-before)
		reads.time(func() { wantFile(b, c.mnt.path(".snapshots", "0", path), []byte(changed)) })
		views, _ := filepath.Glob(filepath.Join(m.home, "*", "views"))
		for _, view := range views { // so that each round is like the first
			check(b, os.RemoveAll(view))
		}
		besides.time(func() { m.must("restore", changed, "--snapshot", "0", "--to", "out") })
		diffs.time(func() { m.fails(0, path, "snapshot", "diff", fmt.Sprint(round), name) })
		if round > 0 {
			deletes.time(func() { m.must("snapshot", "delete", fmt.Sprint(round)) })
		}
		c.mnt.umount()
		restores.time(func() { m.must("restore", c.store.url, path, "--snapshot", "0", "--to", "out") })
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(slices.Max(stored)), "stored-B")
	for what, s := range map[string]samples{"take": takes, "read": reads, "restore-beside": besides, "restore": restores, "diff": diffs, "delete": deletes} {
		b.ReportMetric(s.median(), "s/"+what)
	}
}

// inTurns times the same calls on two volumes in short runs, so that both meet the same noise.
func inTurns(volumes [2]*crowd, calls int, call func(c *crowd, i int)) (took [2]time.Duration) {
	const run = 250
	for first := 0; first < calls; first += run {
		for _, nth := range []int{first / run % 2, 1 - first/run%2} {
			began := time.Now()
			for i := first; i < min(first+run, calls); i++ {
				call(volumes[nth], i)
			}
			took[nth] += time.Since(began)
		}
	}
	return took
}

// The ratios compare two equal volumes, of which one has taken a snapshot after every 20 changes. It takes
// another on each fresh mount, so that what is rewritten has to be kept.
func BenchmarkScaleManySnapshots(b *testing.B) {
	const pages = 16384
	calls, files, page := scaleSize(5000), scaleSize(100_000), randomBytes(1, 4096)
	volumes := [2]*crowd{newCrowd(b, files), newCrowd(b, files)}
	step := func(c *crowd, name string) {
		if c == volumes[1] {
			c.mnt.machine.must("snapshot", "create", name)
		} else {
			c.mnt.sync()
		}
	}
	for _, c := range volumes {
		c.mnt = c.mnt.machine.mountOn(c.mnt.dir, c.store.url, quietFlags...)
		writeRandom(b, c.mnt.path("image"), 1, pages*4096)
		dice := rand.New(rand.NewPCG(1, 0))
		for n := range scaleSize(1000) {
			for range 20 {
				c.rewrite(b, dice.IntN(files))
			}
			step(c, fmt.Sprint(n))
		}
	}
	times, ratios := map[string]samples{}, map[string]samples{}
	measure := func(what string, call func(c *crowd, i int)) {
		took := inTurns(volumes, calls, call)
		times[what], ratios[what] = append(times[what], took[0].Seconds()), append(ratios[what], took[1].Seconds()/took[0].Seconds())
	}
	for round := range 9 {
		images := map[*crowd]*os.File{}
		for _, c := range volumes {
			c.mnt.umount()
			c.mnt = c.mnt.machine.mountOn(c.mnt.dir, c.store.url, quietFlags...)
			step(c, fmt.Sprint("round ", round))
			image, err := os.OpenFile(c.mnt.path("image"), os.O_WRONLY, 0)
			check(b, err)
			images[c] = image
		}
		dice := rand.New(rand.NewPCG(uint64(round), 1))
		near, far, offsets := dice.Perm(files/10), dice.Perm(files-files/10), dice.Perm(pages)
		measure("lookup", func(c *crowd, i int) { lstatOf(b, c.name(near[i])) })
		measure("scattered-lookup", func(c *crowd, i int) { lstatOf(b, c.name(files/10+far[i])) })
		measure("create", func(c *crowd, i int) { check(b, createSmall(fmt.Sprint(c.name(i), "-", round))) })
		measure("rewrite", func(c *crowd, i int) { c.rewrite(b, files/10+far[calls+i]) })
		measure("page-write", func(c *crowd, i int) { check(b, pwriteAll(int(images[c].Fd()), page, int64(offsets[i])*4096)) })
		for _, image := range images {
			check(b, image.Close())
		}
	}
	b.ReportMetric(0, "ns/op")
	for what := range times {
		b.ReportMetric(times[what].median()/float64(calls)*1e6, "µs/"+what)
		b.ReportMetric(ratios[what].median(), what+"-ratio")
	}
}
