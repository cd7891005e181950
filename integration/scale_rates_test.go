package integration

import (
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/porfs/porfs/integration/testenv"
)

// These measure the rates from which docs/scale.md works out larger volumes.

func seconds(fn func()) float64 {
	var s samples
	s.time(fn)
	return s[0]
}

func BenchmarkScaleRateOfAudits(b *testing.B) {
	const segments = 32
	proxy := testenv.StartProxy(b, minio)
	m := newMachine(b, proxy.Env()...)
	m.fillVolume(newStore(b, minio), segments*64<<20)
	b.ReportMetric(0, "ns/op")
	for _, latency := range []time.Duration{0, 30 * time.Millisecond} {
		proxy.SetLatency(latency)
		var all, rest samples
		for range 3 {
			all.time(func() { m.must("audit", "run") })
			rest.time(func() { m.must("repair") }) // which does all else, and tests no segment
		}
		b.ReportMetric(segments/(all.median()-rest.median()), fmt.Sprint("tests/s-at-", latency))
	}
}

func BenchmarkScaleRateOfRebuilding(b *testing.B) {
	const size = 2 << 30
	m, stores := newMachine(b), []store{newStore(b, minio), newStore(b, minio), newStore(b, minio)}
	mnt := m.mount(stores[0].url, append(quietFlags, "--init", "--also", stores[1].url, "--also", stores[2].url)...)
	writeRandom(b, mnt.path("file"), 1, size)
	mnt.umount()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(size>>20/seconds(func() { m.must("store", "replace", stores[2].url, newStore(b, minio).url) }), "volume-MiB/s")
}

// The objects have the names of pieces, and no content.
func BenchmarkScaleRateOfListing(b *testing.B) {
	const objects = 50_000
	m, s := newMachine(b), newStore(b, minio)
	m.fillVolume(s, 1<<20)
	var without, with samples
	for range 3 {
		without.time(func() { m.must("gc", "--dry-run") })
	}
	var uploads errgroup.Group
	uploads.SetLimit(8)
	for i := range objects / 10 {
		uploads.Go(func() error {
			id := fmt.Sprintf("%x", randomBytes(int64(i), 20))
			for piece := range 10 {
				s.Put(fmt.Sprintf("vol/segments/%.2s/%s.%d", id, id, piece), nil)
			}
			return nil
		})
	}
	check(b, uploads.Wait())
	for range 3 {
		with.time(func() { m.must("gc", "--dry-run") })
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(objects/(with.median()-without.median()), "objects/s")
}

// Each frame that compresses has a row of its own.
func BenchmarkScaleMetadataOfCompressedData(b *testing.B) {
	const size = 1 << 30
	m := newMachine(b)
	mnt := m.mount(newStore(b, minio).url, append(quietFlags, "--init")...)
	data := randomBytes(1, size)
	for i := range data {
		data[i] &= 0x0f
		if i%64 >= 32 {
			data[i] = 0
		}
	}
	writeFile(b, mnt.path("file"), data)
	mnt.umount()
	var files struct {
		Bytes int64 `json:"live_bytes"`
	}
	var all struct {
		Bytes int64 `json:"data_bytes"`
	}
	m.report(&files, "gc", "--grace", "0")
	m.report(&all, "audit", "status")
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(files.Bytes)/size, "compressed-share")
	b.ReportMetric(float64(all.Bytes-files.Bytes)/1024, "stored-metadata-KiB/GiB")
	var local int64
	_, err := fmt.Sscan(sh(b, m.home, `du -cb */local/db/*.sst | tail -n 1`), &local)
	check(b, err)
	b.ReportMetric(float64(local)/1024, "local-metadata-KiB/GiB")
}
