package integration

import (
	"context"
	"io"
	"net/http"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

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
