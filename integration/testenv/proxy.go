package testenv

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A Proxy stands between a client and a MinIO, over plain HTTP. It passes the
// Host header on, so signatures stay valid.
type Proxy struct {
	Endpoint string // its URL

	minio   *MinIO
	forward http.Handler

	mu       sync.Mutex
	hook     Hook
	latency  time.Duration
	counters map[route]*counter
}

// A Hook handles a request in the proxy's place. It may call next, the way to
// MinIO, with that request or a changed one. A hook that blocks must return when
// the request's context ends.
type Hook func(w http.ResponseWriter, r *http.Request, next http.Handler)

// Traffic counts requests and the bytes of their bodies.
type Traffic struct {
	Requests   int64
	Uploaded   int64
	Downloaded int64
}

type route struct{ method, path string }

type counter struct{ requests, uploaded, downloaded atomic.Int64 }

// StartProxy starts a proxy for m that lasts until the end of the test. While m
// is stopped, it answers 502.
func StartProxy(t testing.TB, m *MinIO) *Proxy {
	t.Helper()
	target, err := url.Parse(m.Endpoint)
	check(t, err)
	p := &Proxy{minio: m, counters: map[route]*counter{}}
	p.forward = &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			r.Out.Host = r.In.Host
		},
		Transport: m.transport,
		ErrorLog:  log.New(io.Discard, "", 0),
	}
	ctx, cancel := context.WithCancel(context.Background())
	server := httptest.NewUnstartedServer(http.HandlerFunc(p.serve))
	server.Config.BaseContext = func(net.Listener) context.Context { return ctx }
	server.Start()
	t.Cleanup(func() {
		cancel()
		server.CloseClientConnections()
		server.Close()
	})
	p.Endpoint = server.URL
	return p
}

// Env is the server's Env, with the proxy as the endpoint.
func (p *Proxy) Env() []string { return p.minio.envFor(p.Endpoint) }

// SetHook hands all further requests to hook; nil removes it.
func (p *Proxy) SetHook(hook Hook) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hook = hook
}

// SetLatency delays each further request by d.
func (p *Proxy) SetLatency(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.latency = d
}

// Traffic sums the requests with the given method whose path, "/bucket/key",
// contains part. An empty method or part matches all. The key of a listing is
// empty.
func (p *Proxy) Traffic(method, part string) Traffic {
	p.mu.Lock()
	defer p.mu.Unlock()
	var sum Traffic
	for r, c := range p.counters {
		if (method == "" || method == r.method) && strings.Contains(r.path, part) {
			sum.Requests += c.requests.Load()
			sum.Uploaded += c.uploaded.Load()
			sum.Downloaded += c.downloaded.Load()
		}
	}
	return sum
}

// Reset sets all counts to zero. Requests under way are no longer counted.
func (p *Proxy) Reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.counters)
}

func (p *Proxy) serve(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	hook, latency := p.hook, p.latency
	key := route{r.Method, r.URL.Path}
	c := p.counters[key]
	if c == nil {
		c = new(counter)
		p.counters[key] = c
	}
	p.mu.Unlock()

	c.requests.Add(1)
	// MinIO can answer before the proxy has seen the end of the request's body.
	_ = http.NewResponseController(w).EnableFullDuplex()
	r = r.Clone(r.Context())
	r.Body = countingBody{r.Body, &c.uploaded}
	w = countingWriter{w, &c.downloaded}
	select {
	case <-time.After(latency):
	case <-r.Context().Done():
		panic(http.ErrAbortHandler)
	}
	if hook == nil {
		p.forward.ServeHTTP(w, r)
	} else {
		hook(w, r, p.forward)
	}
	// In full duplex, net/http panics at the next request if a body is left unread.
	_, _ = io.Copy(io.Discard, r.Body)
}

type countingBody struct {
	io.ReadCloser
	n *atomic.Int64
}

func (b countingBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.n.Add(int64(n))
	return n, err
}

type countingWriter struct {
	http.ResponseWriter
	n *atomic.Int64
}

// Write counts first, so that a client never holds bytes that are not counted.
func (w countingWriter) Write(p []byte) (int, error) {
	w.n.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func (w countingWriter) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }

func (w countingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
