package s3

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/backend/internal/storetest"
)

func oneAtATime(perMiB time.Duration) stagger {
	return stagger{sending: make(chan struct{}, 1), perMiB: perMiB}
}

func TestSlowUploadsGetOnlyAHeadStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := oneAtATime(time.Second)
		begin := func(size int, after time.Duration) (sent func()) {
			t.Helper()
			start := time.Now()
			sent, err := s.wait(t.Context(), size)
			if waited := time.Since(start); err != nil || waited != after {
				t.Fatalf("%d bytes waited %v, want %v: %v", size, waited, after, err)
			}
			return sent
		}
		slow := begin(8<<20, 0)
		begin(minStaggered-1, 0)
		begin(3<<20, 8*time.Second)
		slow() // must not end another's head start
		begin(8<<20, 3*time.Second)()
		begin(8<<20, 0)()
	})
}

func TestUploadsWaitForBodiesAndNotForAnswers(t *testing.T) {
	minio.Setenv(t)
	arrived, answer := make(chan struct{}, 3), make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		arrived <- struct{}{}
		<-answer
		w.Header().Set("ETag", `"x"`)
	}))
	defer server.Close()
	s := open(t, Config{Bucket: "bucket", Endpoint: server.URL})
	s.stagger = oneAtATime(time.Hour)

	errs := make(chan error, cap(arrived))
	for range cap(arrived) {
		go func() { errs <- s.Put(t.Context(), "a", make([]byte, minStaggered)) }()
	}
	for i := range cap(arrived) {
		select {
		case <-arrived:
		case <-time.After(stallTimeout / 2):
			t.Errorf("upload %d is waiting for the answer to another", i)
		}
	}
	close(answer)
	for range cap(arrived) {
		storetest.Check(t, <-errs)
	}
}

func TestWaitingUploadCanBeCancelled(t *testing.T) {
	s, proxy := proxied(t)
	s.stagger = oneAtATime(time.Hour)
	sent, err := s.stagger.wait(t.Context(), minStaggered)
	storetest.Check(t, err)
	defer sent()
	ctx, cancel := context.WithTimeout(t.Context(), shortStall)
	defer cancel()
	err = s.Put(ctx, "a", make([]byte, minStaggered))
	if puts := proxy.Traffic("PUT", "").Requests; !errors.Is(err, context.DeadlineExceeded) || puts != 0 {
		t.Errorf("got %v after %d PUTs; want the deadline, and none", err, puts)
	}
}

func TestFailedUploadHoldsUpNoOther(t *testing.T) {
	minio.Setenv(t)
	closed := httptest.NewServer(nil)
	closed.Close()
	s := open(t, Config{Bucket: "bucket", Endpoint: closed.URL})
	s.stagger = oneAtATime(time.Hour)
	storetest.Says(t, s.Put(t.Context(), "a", make([]byte, minStaggered)), "cannot reach")
	if len(s.stagger.sending) != 0 {
		t.Error("it still counts as being sent")
	}
}
