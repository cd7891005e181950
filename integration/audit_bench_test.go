package integration

import (
	"bytes"
	"context"
	endian "encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/integration/testenv"
)

// BenchmarkReadDuringAudit reads a file from the store in turn alone and while
// audits run back to back, and reports the median ratio of the speeds.
func BenchmarkReadDuringAudit(b *testing.B) {
	m, s := newMachine(b), newStore(b, minio)
	m.fillVolume(s, 1<<30)
	mnt := m.mount(s.url, "--audit-every", "off", "--cache-size", "0")
	read := func() float64 {
		f, err := os.Open(mnt.path("big"))
		check(b, err)
		defer f.Close()
		check(b, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
		began := time.Now()
		_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{f}, make([]byte, 1<<20))
		check(b, err)
		return time.Since(began).Seconds()
	}
	read()
	var ratios []float64
	for b.Loop() {
		alone := read()
		ctx, stop := context.WithCancel(b.Context())
		var wg sync.WaitGroup
		wg.Go(func() {
			for ctx.Err() == nil {
				if err := m.command(ctx, "audit", "run").Run(); err != nil && ctx.Err() == nil {
					b.Error(err)
					return
				}
			}
		})
		ratios = append(ratios, alone/read())
		stop()
		wg.Wait()
	}
	slices.Sort(ratios)
	b.ReportMetric(ratios[len(ratios)/2], "x-speed-alone")
}

// BenchmarkAuditWithLatency reports how long a full segment and the metadata
// take to audit, when every request takes 30 ms longer.
func BenchmarkAuditWithLatency(b *testing.B) {
	proxy := testenv.StartProxy(b, minio)
	m, s := newMachine(b, proxy.Env()...), newStore(b, minio)
	m.fillVolume(s, 63<<20)
	m.mount(s.url, "--audit-every", "off")
	proxy.SetLatency(30 * time.Millisecond)
	for b.Loop() {
		m.must("audit", "run")
	}
	b.ReportMetric(float64(proxy.Traffic(http.MethodGet, "segments/").Requests)/float64(b.N), "challenges/op")
}

// BenchmarkStatusOfTenTiB runs audit status on a volume that is not mounted.
// Its catalog and verdicts are filled with copies of one real segment's.
func BenchmarkStatusOfTenTiB(b *testing.B) {
	const segments = 160_000
	m, s := newMachine(b), newStore(b, minio)
	m.fillVolume(s, 1<<20)
	m.must("audit", "run")
	id, err := hex.DecodeString(s.victims()[0].id)
	check(b, err)
	ids := slices.Collect(slices.Chunk(randomBytes(1, segments*len(id)), len(id)))
	check(b, filepath.WalkDir(m.home, func(name string, d fs.DirEntry, err error) error {
		if strings.HasSuffix(name, "/audit/log") {
			cloneVerdict(b, name, id, ids)
		} else if err == nil && strings.HasPrefix(d.Name(), "marker.manifest") {
			cloneCatalogEntry(b, filepath.Dir(name), id, ids)
			return filepath.SkipDir
		}
		return err
	}))
	cpu := func() time.Duration {
		var usage unix.Rusage
		check(b, unix.Getrusage(unix.RUSAGE_CHILDREN, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := cpu()
	for b.Loop() {
		if r := m.verdict("healthy", "audit", "status"); r.Segments["healthy"] < segments {
			b.Fatalf("segments: %v", r.Segments)
		}
	}
	b.ReportMetric((cpu()-before).Seconds()/float64(b.N), "cpu-s/op")
}

func cloneVerdict(b *testing.B, log string, id []byte, ids [][]byte) {
	data, err := os.ReadFile(log)
	check(b, err)
	at := bytes.LastIndex(data, append([]byte("V"), id...))
	entry := bytes.Clone(data[at:][:endian.LittleEndian.Uint32(data[at-8:])])
	for _, other := range ids {
		copy(entry[1:], other)
		data = endian.LittleEndian.AppendUint32(data, uint32(len(entry)))
		data = append(endian.LittleEndian.AppendUint32(data, crc32.Checksum(entry, crc32.MakeTable(crc32.Castagnoli))), entry...)
	}
	check(b, os.WriteFile(log, data, 0o600))
}

func cloneCatalogEntry(b *testing.B, dir string, id []byte, ids [][]byte) {
	db, err := pebble.Open(dir, &pebble.Options{})
	check(b, err)
	iter, err := db.NewIter(nil)
	check(b, err)
	batch := db.NewBatch()
	for iter.First(); iter.Valid(); iter.Next() {
		if key := iter.Key(); bytes.HasSuffix(key, id) {
			for _, other := range ids {
				check(b, batch.Set(slices.Concat(key[:len(key)-len(id)], other), iter.Value(), nil))
			}
		}
	}
	check(b, iter.Close())
	check(b, batch.Commit(pebble.Sync))
	check(b, db.Flush())
	check(b, db.Close())
}
