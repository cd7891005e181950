package control

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

const (
	maxRequest = 1 << 20
	// ioTimeout is how long a client may take to send or take one message.
	ioTimeout    = 10 * time.Second
	stepInterval = 100 * time.Millisecond
)

// A Handler runs one operation. It may call progress from several goroutines.
type Handler func(ctx context.Context, operation string, args json.RawMessage, progress func(ui.Step)) (result any, err error)

// A Server answers requests until it is closed.
type Server struct {
	listener *net.UnixListener
	path     string
	wg       sync.WaitGroup // the accepting goroutine, and one for each connection
}

// Serve enters this process in the registry.
func (r Registry) Serve(record Record, handle Handler) (*Server, error) {
	record.Version, record.PID, record.Socket = version, os.Getpid(), rand.Text()+".sock"
	s := &Server{path: r.path(record.Socket)}
	if err := s.listen(r, record); err != nil {
		return nil, fmt.Errorf("opening the control socket: %w", err)
	}
	s.wg.Go(func() {
		for {
			conn, err := s.listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil { // out of descriptors, for now
				time.Sleep(stepInterval)
				continue
			}
			s.wg.Go(func() { answer(conn, handle) })
		}
	})
	return s, nil
}

func (s *Server) listen(r Registry, record Record) error {
	if err := errors.Join(os.MkdirAll(string(r), 0o700), os.Chmod(string(r), 0o700)); err != nil {
		return err
	}
	err := r.withAddress(record.Socket, func(address string) (err error) {
		s.listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address, Net: "unix"})
		return err
	})
	if err != nil {
		return err
	}
	s.listener.SetUnlinkOnClose(false) // the address is no longer valid by then
	if err := errors.Join(os.Chmod(s.path, 0o600), r.write(record)); err != nil {
		s.Close()
		return err
	}
	return nil
}

// Close waits for the requests under way.
func (s *Server) Close() {
	_ = s.listener.Close()
	_ = os.Remove(s.path)
	s.wg.Wait()
}

func answer(conn net.Conn, handle Handler) {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer conn.Close()
	var req request
	_ = conn.SetReadDeadline(time.Now().Add(ioTimeout))
	if json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&req) != nil {
		return // such as a client that only checked that this process is alive
	}
	_ = conn.SetReadDeadline(time.Time{})
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	watcher.Go(func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, conn) // until the client hangs up
	})

	var mu sync.Mutex // guards lastStep, and writes to conn
	var lastStep time.Time
	send := func(r reply) {
		mu.Lock()
		defer mu.Unlock()
		if r.Step != nil && r.Step.Note == "" && time.Since(lastStep) < stepInterval {
			return
		}
		lastStep = time.Now()
		_ = conn.SetWriteDeadline(lastStep.Add(ioTimeout))
		if json.NewEncoder(conn).Encode(r) != nil {
			_ = conn.Close()
		}
	}
	if req.Version > version {
		send(reply{Error: "the volume is open in an older version of porfs; unmount it and mount it again"})
		return
	}
	var final reply
	result, err := handle(ctx, req.Operation, req.Args, func(step ui.Step) { send(reply{Step: &step}) })
	if err == nil {
		final.Result, err = json.Marshal(result)
	}
	if err != nil {
		final.Error, final.Gone = err.Error(), errors.Is(err, ErrGone)
	}
	send(final)
}
