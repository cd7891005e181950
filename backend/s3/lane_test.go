package s3

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/porfs/porfs/backend/internal/storetest"
)

func newLane(t *testing.T, shared *http.Transport) *lane {
	l := &lane{shared: newTransport(shared).http}
	t.Cleanup(l.hangUp)
	return l
}

// fetch returns up to limit bytes of an answer's body.
func fetch(t *testing.T, l *lane, address string, limit int64) (string, error) {
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil)
	storetest.Check(t, err)
	resp, err := l.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, limit))
	return string(body), err
}

func TestLaneNeverTakesOneAnswerForAnother(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
	for name, c := range map[string]struct {
		answer string
		hangUp bool
		is     error
		kept   bool
	}{
		"plain":            {answer: ok, kept: true},
		"provisional":      {answer: "HTTP/1.1 103 Early Hints\r\n\r\n" + ok, kept: true},
		"server hangs up":  {answer: ok, hangUp: true},
		"two answers":      {answer: ok + ok},
		"rest is not read": {answer: strings.Replace(ok, "2\r", "9\r", 1)},
		"endless header":   {answer: "HTTP/1.1 200 OK\r\n" + strings.Repeat("A: b\r\n", maxHeaderSize), is: errTooLarge},
		"endless hints":    {answer: strings.Repeat("HTTP/1.1 103 Early Hints\r\n\r\n", maxHeaderSize) + ok, is: errTooLarge},
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				conn, rw, err := http.NewResponseController(w).Hijack()
				if err != nil {
					t.Error(err)
					return
				}
				defer conn.Close()
				if fmt.Fprint(conn, c.answer); c.hangUp {
					return
				}
				if _, err := http.ReadRequest(rw.Reader); err == nil {
					fmt.Fprint(conn, strings.Replace(ok, "ok", "re", 1))
				}
			}))
			defer server.Close()
			l := newLane(t, new(http.Transport))
			want := "ok"
			for range 2 {
				if got, err := fetch(t, l, server.URL, 2); !errors.Is(err, c.is) || err == nil && got != want {
					t.Fatalf("got %q and %v, want %q and %v", got, err, want, c.is)
				}
				if c.kept {
					want = "re"
				} else if !c.hangUp && l.conn != nil {
					t.Fatal("the connection is kept")
				}
			}
		})
	}
}

func TestLaneChecksCertificates(t *testing.T) {
	server := httptest.NewTLSServer(http.NotFoundHandler())
	defer server.Close()
	if _, err := fetch(t, newLane(t, new(http.Transport)), server.URL, 3); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("an unknown authority gives %v", err)
	}
	trusting := newLane(t, server.Client().Transport.(*http.Transport))
	if _, err := fetch(t, trusting, strings.Replace(server.URL, "127.0.0.1", "localhost", 1), 3); !errors.As(err, new(x509.HostnameError)) {
		t.Errorf("another name gives %v", err)
	}
	if got, err := fetch(t, trusting, server.URL, 3); got != "404" {
		t.Errorf("a sound certificate gives %q and %v", got, err)
	}
}

func TestLaneGoesThroughTheProxy(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "proxy") }))
	defer proxy.Close()
	l := newLane(t, &http.Transport{Proxy: func(*http.Request) (*url.URL, error) { return url.Parse(proxy.URL) }})
	if got, err := fetch(t, l, server.URL, 5); got != "proxy" {
		t.Errorf("got %q and %v", got, err)
	}
}
