package fs

import (
	"context"
	"io/fs"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
)

// simulated runs a subtest under a simulated clock. Its parent calls prepareSimulation first.
func simulated(t *testing.T, name string, test func(*testing.T)) {
	defer forgetPools()
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// A bill counts a machine's requests.
type bill struct {
	mu     sync.Mutex
	since  time.Time
	counts map[fault.Kind]int
}

func (m *machine) startBill() *bill {
	b := &bill{since: time.Now(), counts: map[fault.Kind]int{}}
	m.hook(func(op fault.Op) error {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.counts[op.Kind]++
		return nil
	})
	return b
}

// monthly prices 30 days like the time so far, as S3 does.
func (b *bill) monthly(t *testing.T, who string) float64 {
	t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	spent := float64(b.counts[fault.Put]+b.counts[fault.Create]+b.counts[fault.List])*0.005/1000 + float64(b.counts[fault.Read])*0.0004/1000
	month := spent * 30 * 24 / time.Since(b.since).Hours()
	t.Logf("%s, in %v: %v, or $%.3f a month", who, time.Since(b.since), b.counts, month)
	return month
}

func (b *bill) wantSmall(t *testing.T, who string) {
	t.Helper()
	if month := b.monthly(t, who); month == 0 || month > 0.30 {
		t.Errorf("the idle %s costs $%.3f a month", who, month)
	}
}

// maintain audits and collects garbage in the background, as a mount does, until stop is called.
func (s *session) maintain(opts audit.Options) (auditor *audit.Auditor, stop func()) {
	auditor, err := audit.OpenVolume(s.Volume, opts)
	must(s.t, err)
	var background sync.WaitGroup
	ctx, cancel := context.WithCancel(s.t.Context())
	background.Go(func() { auditor.Run(ctx) })
	background.Go(func() { s.KeepTidy(ctx, DefaultGrace) })
	return auditor, func() {
		cancel()
		background.Wait()
		auditor.Close()
	}
}

func (m *machine) follow() *session {
	s := m.open(Options{Mode: Follow})
	s.follow()
	return s
}

func TestIdleCost(t *testing.T) {
	if testing.Short() {
		t.Skip("a simulated day takes long under the race detector")
	}
	prepareSimulation(t)
	simulated(t, "a day", func(t *testing.T) {
		const day = 24 * time.Hour
		w := newWorld(t, 1, InitOptions{Layout: segment.Layout{Data: 8, Parity: 2}})
		writer, reader := w.machine(), w.machine()
		s := writer.open(Options{Mode: Write, FlushEvery: DefaultFlushEvery})
		s.put("a", noise(newRand(1), 1<<20, false)).sync()

		// The day thus has the tests of a whole week, and collects the garbage of the last change.
		auditor, stop := s.maintain(audit.Options{Every: day})
		defer stop()
		reader.follow()

		time.Sleep(15 * time.Second)
		writerBill, readerBill := writer.startBill(), reader.startBill()
		for _, wait := range []time.Duration{time.Minute, day - time.Minute} {
			time.Sleep(wait)
			writerBill.wantSmall(t, "writer")
			readerBill.wantSmall(t, "reader")
		}
		if status, err := auditor.Summary(); err != nil || status.State != audit.Healthy {
			t.Errorf("after a day, the status is %+v (%v)", status, err)
		}
		wantIs(t, w.machine().refuses(Options{Mode: Write}), anchor.ErrLeaseHeld)
	})
	simulated(t, "an hour with a standby", func(t *testing.T) {
		w := smallWorld(t)
		writer, standby := w.machine(), w.machine()
		writer.wait().put("a", "alpha").sync()
		standby.wait()
		writerBill, standbyBill := writer.startBill(), standby.startBill()
		time.Sleep(time.Hour)
		if month := writerBill.monthly(t, "writer") + standbyBill.monthly(t, "standby"); month == 0 || month > 7 {
			t.Errorf("the two cost $%.2f a month", month)
		}
	})
}

func hang(ctx context.Context, _ fault.Op) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestIdleMountsNoticeWhatHappensToTheStores(t *testing.T) {
	prepareSimulation(t)
	for name, harm := range map[string]func(w *world, links []*fault.Store){
		"refusal":    func(_ *world, links []*fault.Store) { links[1].SetHook(refuse) },
		"emptied":    func(w *world, _ []*fault.Store) { w.lose("") },
		"heads lost": func(w *world, _ []*fault.Store) { w.lose("heads/") },
	} {
		simulated(t, name, func(t *testing.T) {
			w := newWorld(t, 2, InitOptions{})
			writer, reader := w.machine(), w.machine()
			s := writer.write().put("a", "alpha")
			s.sync()
			follower := reader.follow()
			time.Sleep(5*time.Minute + time.Second)
			for _, s := range []*session{s, follower} {
				if standing := s.Standing(); standing != (anchor.Standing{}) {
					t.Fatalf("before any harm: %+v", standing)
				}
			}
			harm(w, writer.links)
			harm(w, reader.links)
			time.Sleep(time.Minute)
			for _, s := range []*session{s, follower} {
				if s.Standing().Unchecked == nil {
					t.Errorf("in mode %v, nothing was noticed", s.opts.Mode)
				}
			}
		})
	}
	simulated(t, "silence", func(t *testing.T) {
		m := smallWorld(t).machine()
		s := m.write()
		time.Sleep(5*time.Minute + time.Second)
		m.links[0].SetHook(hang)
		time.Sleep(82 * time.Second)
		wantError(t, s.Standing().Stalled, "the lease has run out")
	})
	simulated(t, "stray head", func(t *testing.T) {
		w := smallWorld(t)
		s := w.machine().write()
		must(t, w.buckets[0].Put(t.Context(), "heads/"+strings.Repeat("1", 16)+"-"+strings.Repeat("1", 16)+".0", []byte("stray")))
		time.Sleep(time.Hour + time.Second)
		wantIs(t, s.Standing().Forked, ErrForked)
	})
	simulated(t, "takeover", func(t *testing.T) {
		w := smallWorld(t)
		s := w.machine().write()
		time.Sleep(5*time.Minute + time.Second)
		w.machine().open(Options{Mode: Write, Takeover: true})
		time.Sleep(anchor.RenewEvery)
		wantIs(t, s.writer.Lease.Err(), anchor.ErrReplaced)
	})
}

func TestFollowerInUse(t *testing.T) {
	prepareSimulation(t)
	simulated(t, "sees each change in time", func(t *testing.T) {
		w := smallWorld(t)
		s, m := w.machine().write(), w.machine()
		s.put("a", "").sync()
		m.hook(func(fault.Op) error {
			time.Sleep(200 * time.Millisecond)
			return nil
		})
		follower, text := m.follow(), ""
		for i, pause := range []time.Duration{100 * time.Millisecond, time.Second, 2900 * time.Millisecond, 4900 * time.Millisecond, 11 * time.Second, 70 * time.Minute} {
			time.Sleep(pause)
			if i%2 == 1 { // a new epoch, whose writer deletes the follower's head
				s.close()
				s = w.machine().write()
			}
			text += "x"
			s.put("a", text).gc(GCOptions{})
			for synced := time.Now(); ; time.Sleep(min(pause, 11*time.Second)) {
				asked := time.Since(synced)
				info, err := fs.Stat(follower.FS(), "a")
				must(t, err)
				if info.Size() == int64(len(text)) {
					break
				} else if asked > 6*time.Second || pause > 10*time.Second {
					t.Fatalf("asking every %v, a program sees the old size %v after the sync", pause, asked)
				}
			}
		}
	})
	simulated(t, "waits only briefly for a store that hangs", func(t *testing.T) {
		w := smallWorld(t)
		s, m := w.machine().write(), w.machine()
		s.put("a", "alpha").sync()
		follower := m.follow()
		m.links[0].SetHook(func(ctx context.Context, op fault.Op) error {
			ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
			defer cancel()
			return hang(ctx, op)
		})
		var waited time.Duration
		for range 300 {
			began := time.Now()
			_, err := fs.Stat(follower.FS(), "a")
			must(t, err)
			waited += time.Since(began)
			time.Sleep(time.Second)
		}
		if waited > 5*time.Second {
			t.Errorf("in five minutes, a program waited for %v", waited)
		}
		m.hook(nil)
		s.put("b", "beta").sync()
		time.Sleep(25 * time.Second)
		_, err := fs.Stat(follower.FS(), "b")
		must(t, err)
	})
}
