package s3

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/integration/testenv"
)

// skewedServer returns the endpoint of a server whose clock is ahead by skew.
// Like S3, it refuses a request that was signed over 15 minutes from its time.
func skewedServer(t *testing.T, skew time.Duration) string {
	memory := s3mem.New()
	storetest.Check(t, memory.CreateBucket("bucket"))
	bucket := gofakes3.New(memory, gofakes3.WithTimeSkewLimit(0)).Server()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		now := time.Now().Add(skew).UTC()
		w.Header().Set("Date", now.Format(http.TimeFormat))
		signed, err := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date"))
		if err != nil || now.Sub(signed).Abs() > 15*time.Minute {
			testenv.Refuse(http.StatusForbidden, "RequestTimeTooSkewed", "")(w, r, nil)
			return
		}
		bucket.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestSkewedClockIsCorrected(t *testing.T) {
	minio.Setenv(t)
	for _, skew := range []time.Duration{3 * time.Hour, -400 * 24 * time.Hour} {
		t.Run(skew.String(), func(t *testing.T) {
			config := Config{Bucket: "bucket", Endpoint: skewedServer(t, skew)}
			storetest.Says(t, read(t, open(t, config), "a"), "set the time")

			// Each call is its store's first, and has to learn the server's time.
			fresh := func() backend.Store { return backend.Retry(open(t, config)) }
			small, large := []byte("small"), storetest.Bytes(1, 1<<20)
			storetest.Check(t, fresh().Put(t.Context(), "large", large))
			storetest.Want(t, fresh(), "large", large)
			storetest.Check(t, read(t, fresh(), "large"))
			storetest.Check(t, fresh().Create(t.Context(), "small", small))
			storetest.Want(t, fresh(), "small", small)
			storetest.Check(t, list(t, fresh()))
			storetest.Check(t, fresh().Delete(t.Context(), "small", "large"))
			storetest.Is(t, read(t, fresh(), "small"), backend.ErrNotFound)
		})
	}
}
