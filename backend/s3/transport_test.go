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
	"time"

	"github.com/porfs/porfs/backend/internal/storetest"
)

func testTransport(t *testing.T, base *http.Transport) *transport {
	t.Cleanup(base.CloseIdleConnections)
	return newTransport(base)
}

// fetch returns up to limit bytes of an answer's body.
func fetch(t *testing.T, via *transport, address string, limit int64) (string, error) {
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil)
	storetest.Check(t, err)
	resp, err := via.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, limit))
	return string(body), err
}

// A connection's first answer says "ok", and its second "re".
func TestOneAnswerIsNeverTakenForAnother(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
	for name, c := range map[string]struct {
		answer   string
		hangUp   bool
		tooLarge bool
		kept     bool
	}{
		"plain":            {answer: ok, kept: true},
		"provisional":      {answer: "HTTP/1.1 103 Early Hints\r\n\r\n" + ok, kept: true},
		"server hangs up":  {answer: ok, hangUp: true},
		"two answers":      {answer: ok + ok},
		"rest is not read": {answer: strings.Replace(ok, "2\r", "9\r", 1)},
		"endless header":   {answer: "HTTP/1.1 200 OK\r\n" + strings.Repeat("A: b\r\n", maxHeaderSize) + "\r\n", tooLarge: true},
		"endless hints":    {answer: strings.Repeat("HTTP/1.1 103 Early Hints\r\n\r\n", maxHeaderSize) + ok, tooLarge: true},
	} {
		t.Run(name, func(t *testing.T) {
			ended := make(chan struct{}, 2)
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				conn, rw, err := http.NewResponseController(w).Hijack()
				if err != nil {
					t.Error(err)
					return
				}
				defer func() {
					conn.Close()
					ended <- struct{}{}
				}()
				fmt.Fprint(conn, c.answer)
				if c.hangUp {
					return
				}
				if _, err := http.ReadRequest(rw.Reader); err == nil {
					fmt.Fprint(conn, strings.Replace(ok, "ok", "re", 1))
				}
			}))
			defer server.Close()
			via := testTransport(t, new(http.Transport))
			want := "ok"
			for range 2 {
				got, err := fetch(t, via, server.URL, 2)
				if (err != nil) != c.tooLarge || errors.Is(err, errStalled) || err == nil && got != want {
					t.Fatalf("got %q and %v, want %q or, if the answer is too large, its refusal", got, err, want)
				}
				if c.kept {
					want = "re"
					continue
				}
				select {
				case <-ended:
				case <-time.After(time.Minute):
					t.Fatal("the connection is kept")
				}
			}
		})
	}
}

func TestCertificatesAreChecked(t *testing.T) {
	server := httptest.NewTLSServer(http.NotFoundHandler())
	defer server.Close()
	if _, err := fetch(t, testTransport(t, new(http.Transport)), server.URL, 3); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("an unknown authority gives %v", err)
	}
	trusting := testTransport(t, server.Client().Transport.(*http.Transport))
	if _, err := fetch(t, trusting, strings.Replace(server.URL, "127.0.0.1", "localhost", 1), 3); !errors.As(err, new(x509.HostnameError)) {
		t.Errorf("another name gives %v", err)
	}
	if got, err := fetch(t, trusting, server.URL, 3); got != "404" {
		t.Errorf("a sound certificate gives %q and %v", got, err)
	}
}

func TestRequestsGoThroughTheProxy(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "proxy") }))
	defer proxy.Close()
	via := testTransport(t, &http.Transport{Proxy: func(*http.Request) (*url.URL, error) { return url.Parse(proxy.URL) }})
	if got, err := fetch(t, via, server.URL, 5); got != "proxy" {
		t.Errorf("got %q and %v", got, err)
	}
}
