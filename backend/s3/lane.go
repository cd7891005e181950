package s3

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"
)

// laneIdleTime is short of the time after which routers forget a connection.
const laneIdleTime = 15 * time.Second

// A lane is one connection on which a GET runs in its caller's goroutine.
// http.Transport passes each request through two others, and waking them adds
// noticeably to a small read from a nearby server. Requests that find the lane
// taken, or that need a proxy, go to that transport.
type lane struct {
	shared *http.Transport

	mu   sync.Mutex // held until the answer is closed
	conn net.Conn   // may be nil
	used time.Time
	raw  io.LimitedReader
	r    *bufio.Reader
	w    *bufio.Writer
}

// RoundTrip is for GETs to one server.
func (l *lane) RoundTrip(req *http.Request) (*http.Response, error) {
	if l.proxied(req) || !l.mu.TryLock() {
		return l.shared.RoundTrip(req)
	}
	if time.Since(l.used) > laneIdleTime {
		l.hangUp()
	}
	reused := l.conn != nil
	resp, err := l.exchange(req)
	if err != nil && reused && req.Context().Err() == nil { // the server may have hung up meanwhile
		resp, err = l.exchange(req)
	}
	if err != nil {
		l.mu.Unlock()
		return nil, cmp.Or(context.Cause(req.Context()), err)
	}
	return resp, nil
}

func (l *lane) proxied(req *http.Request) bool {
	if l.shared.Proxy == nil {
		return false
	}
	proxy, err := l.shared.Proxy(req)
	return proxy != nil || err != nil
}

func (l *lane) exchange(req *http.Request) (*http.Response, error) {
	ctx := req.Context()
	if l.conn == nil {
		conn, err := l.dial(ctx, req.URL)
		if err != nil {
			return nil, err
		}
		l.conn, l.raw.R = conn, conn
		l.r, l.w = bufio.NewReaderSize(&l.raw, l.shared.ReadBufferSize), bufio.NewWriter(conn)
	}
	conn := l.conn
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	resp, err := l.ask(req)
	if err != nil {
		stop()
		l.hangUp()
		return nil, err
	}
	resp.Body = &laneBody{lane: l, ctx: ctx, stop: stop, body: resp.Body, last: resp.Close}
	return resp, nil
}

func (l *lane) dial(ctx context.Context, u *url.URL) (net.Conn, error) {
	conn, err := l.shared.DialContext(ctx, "tcp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), u.Scheme)))
	if err != nil || u.Scheme == "http" {
		return conn, err
	}
	config := cmp.Or(l.shared.TLSClientConfig.Clone(), new(tls.Config))
	config.ServerName = u.Hostname()
	return tls.Client(conn, config), nil // the first write shakes hands
}

// ask returns the first answer that is not provisional.
func (l *lane) ask(req *http.Request) (*http.Response, error) {
	if err := cmp.Or(req.Write(l.w), l.w.Flush()); err != nil {
		return nil, err
	}
	for l.raw.N = maxHeaderSize; ; {
		resp, err := http.ReadResponse(l.r, req)
		switch {
		case l.raw.N == 0:
			return nil, errTooLarge
		case err != nil:
			return nil, err
		case resp.StatusCode >= http.StatusOK:
			l.raw.N = math.MaxInt64
			return resp, nil
		}
	}
}

func (l *lane) hangUp() {
	if l.conn != nil {
		_ = l.conn.Close()
		l.conn = nil
	}
}

// A laneBody frees the lane when it is closed. The connection is kept only if
// it stands exactly at the end of the answer.
type laneBody struct {
	lane *lane // nil once closed
	ctx  context.Context
	stop func() bool
	body io.Reader

	ended, last bool
}

func (b *laneBody) Read(p []byte) (int, error) {
	if b.lane == nil {
		return 0, http.ErrBodyReadAfterClose
	}
	n, err := b.body.Read(p)
	if b.ended = errors.Is(err, io.EOF); err != nil && !b.ended {
		err = cmp.Or(context.Cause(b.ctx), err)
	}
	return n, err
}

func (b *laneBody) Close() error {
	if l := b.lane; l != nil {
		if !b.stop() || !b.ended || b.last || l.r.Buffered() > 0 {
			l.hangUp()
		}
		b.lane, l.used = nil, time.Now()
		l.mu.Unlock()
	}
	return nil
}
