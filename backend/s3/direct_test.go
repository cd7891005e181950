package s3

import (
	"bytes"
	"fmt"
	"net/http"
	"testing"

	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/integration/testenv"
)

func TestDirectReadsAgreeWithTheSDK(t *testing.T) {
	const name = "a b/é+%41=&?#*~'(.0"
	s, proxy := proxied(t)
	direct, data := s.direct, storetest.Bytes(1, 10_000)
	if direct == nil {
		t.Fatal("a named endpoint is not read directly")
	}
	storetest.Check(t, s.Put(t.Context(), name, data))
	read := func(g *directGetter, name string, off int64) string {
		s.direct = g
		buf := make([]byte, 5000)
		n, err := s.Read(t.Context(), name, off, buf)
		return fmt.Sprint(n, bytes.Equal(buf[:n], data[min(off, int64(len(data))):][:n]), err)
	}
	if got := read(direct, name, 6000); got != "4000 true <nil>" {
		t.Errorf("a direct read gives %s", got)
	}
	bare := func(status int, body string) testenv.Hook {
		return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { http.Error(w, body, status) }
	}
	for i, hook := range []testenv.Hook{
		nil, testenv.ShortBody, proxy.Ignore("Range"), bare(200, "portal"), bare(404, ""), bare(502, "<html><p>down</p></html>"), bare(301, ""),
		testenv.Refuse(503, "SlowDown", "wait"), testenv.Refuse(403, "AccessDenied", "no"),
		testenv.Refuse(403, "InvalidObjectState", ""), testenv.Refuse(404, "NoSuchBucket", "no"),
	} {
		proxy.SetHook(hook)
		for _, off := range []int64{0, 6000, 20_000} {
			for _, name := range []string{name, "absent"} {
				if got, want := read(direct, name, off), read(nil, name, off); got != want {
					t.Errorf("hook %d, %q at %d: %s, and through the SDK %s", i, name, off, got, want)
				}
			}
		}
	}
}
