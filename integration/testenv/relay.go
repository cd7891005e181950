//go:build clusters

package testenv

import (
	"bytes"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A Relay passes TCP connections on to a server. Unlike a Proxy it gives no answers
// of its own, so a client sees the server's end as it would without it.
type Relay struct {
	// Puts and Gets count the requests for pieces.
	Puts, Gets atomic.Int64
	// Silent makes it a black hole, which takes bytes and passes none on.
	Silent atomic.Bool

	address, target string
	trap            atomic.Pointer[trap]

	listener net.Listener
	wg       sync.WaitGroup
	mu       sync.Mutex
	conns    []net.Conn // guarded by mu; nil once closed
}

type trap struct {
	method, part string
	spring       func()
}

// Endpoint returns the relay's URL.
func (r *Relay) Endpoint() string { return "http://" + r.address }

// At calls fn in the midst of the next request with that method whose path contains
// part, and never lets that request finish. The channel is closed after that.
func (r *Relay) At(method, part string, fn func()) <-chan struct{} {
	done := make(chan struct{})
	t := &trap{method: method, part: part, spring: func() {
		defer close(done)
		fn()
	}}
	r.trap.Store(t)
	return done
}

func (r *Relay) open() (err error) {
	if r.listener, err = net.Listen("tcp", r.address); err != nil {
		return err
	}
	r.conns = []net.Conn{}
	r.wg.Go(func() {
		for {
			client, err := r.listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", r.target)
			r.mu.Lock()
			if err == nil && r.conns != nil {
				r.conns = append(r.conns, client, server)
				r.wg.Go(func() { r.pass(server, client) })
				r.wg.Go(func() { r.pass(client, server) })
			} else if _ = client.Close(); err == nil {
				_ = server.Close()
			}
			r.mu.Unlock()
		}
	})
	return nil
}

func (r *Relay) close() {
	if r.listener != nil {
		_ = r.listener.Close()
	}
	r.mu.Lock()
	for _, conn := range r.conns {
		_ = conn.Close()
	}
	r.conns = nil
	r.mu.Unlock()
	r.wg.Wait()
}

func (r *Relay) pass(to, from net.Conn) {
	defer to.Close()
	defer from.Close()
	buf := make([]byte, 64<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		} else if r.Silent.Load() {
			continue
		}
		t := r.note(buf[:n])
		if t == nil {
			if _, err := to.Write(buf[:n]); err != nil {
				return
			}
			continue
		}
		// The server gets the time to begin a write, but never all of its body. A read is not answered.
		if _, body, _ := bytes.Cut(buf[:n], []byte("\r\n\r\n")); len(body) > 0 || t.method != "PUT" {
			n--
		}
		_, _ = to.Write(buf[:n])
		time.AfterFunc(100*time.Millisecond, t.spring)
		_, _ = io.Copy(io.Discard, from)
	}
}

// note counts a request, and returns the trap that it sets off, if any. It relies on
// a request's first line coming at the start of a read, as it does without pipelining.
func (r *Relay) note(data []byte) *trap {
	line, _, _ := bytes.Cut(data[:min(len(data), 200)], []byte("\r\n"))
	is := func(method, part string) bool {
		return bytes.HasPrefix(line, []byte(method+" /")) && bytes.Contains(line, []byte(part))
	}
	if is("PUT", "/segments/") {
		r.Puts.Add(1)
	} else if is("GET", "/segments/") {
		r.Gets.Add(1)
	}
	if t := r.trap.Load(); t != nil && is(t.method, t.part) && r.trap.CompareAndSwap(t, nil) {
		return t
	}
	return nil
}
