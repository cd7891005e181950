// Package transport carries requests and answers over /dev/fuse. What they mean
// is left to go-fuse.
//
// go-fuse's own server keeps threads asleep in the kernel, and wakes one for
// each request. That takes longer than most answers do, and a program that
// works on small files waits for a dozen answers a file.
package transport

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// errUnmounted is what reading gives once the kernel has ended the connection.
const errUnmounted = unix.ENODEV

// A device is one connection to the kernel. It has one reader at a time, and
// any number of writers.
//
// Its calls never wait, so they bypass Go's scheduler, which would otherwise
// wake threads to stand in for them.
type device struct {
	fd int
	// A sleeping reader is woken through an epoll instance of its own, which
	// the device can leave. In the runtime's, each request would wake a thread
	// even while the reader is awake.
	epoll      *os.File
	epollFd    int
	waiter     syscall.RawConn
	registered bool // the device is in the epoll instance

	// closeMu keeps a notification, which needs no request, from reaching a file that has got the closed one's number.
	closeMu sync.RWMutex
	closed  bool
}

func newDevice(fd int) (*device, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	err = errors.Join(unix.SetNonblock(fd, true), unix.SetNonblock(epoll, true))
	d := &device{fd: fd, epoll: os.NewFile(uintptr(epoll), "epoll"), epollFd: epoll}
	if err == nil {
		d.waiter, err = d.epoll.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, d.epoll.Close())
	}
	return d, nil
}

func (d *device) close() error {
	d.closeMu.Lock()
	defer d.closeMu.Unlock()
	d.closed = true
	return errors.Join(d.epoll.Close(), unix.Close(d.fd))
}

// read returns the length of the next request. It sleeps only once it has kept
// asking for the time given.
func (d *device) read(buf []byte, spinTime time.Duration) (n int, err error) {
	arrived := func(uintptr) bool {
		n, err = d.call(unix.SYS_READ, buf)
		for errors.Is(err, unix.ENOENT) { // the request was withdrawn meanwhile
			n, err = d.call(unix.SYS_READ, buf)
		}
		return !errors.Is(err, unix.EAGAIN)
	}
	if spinTime > 0 {
		if err := d.register(false); err != nil {
			return 0, err
		}
		for start := time.Now(); time.Since(start) < spinTime; {
			if arrived(0) {
				return n, err
			}
			// If the other processors are busy, the program that is to ask waits for this one.
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		}
	}
	if err := d.register(true); err != nil {
		return 0, err
	}
	if err := d.waiter.Read(arrived); err != nil {
		return 0, err
	}
	return n, err
}

// pending reports whether a request is waiting to be read.
func (d *device) pending() bool {
	n, _ := unix.Poll([]unix.PollFd{{Fd: int32(d.fd), Events: unix.POLLIN}}, 0)
	return n != 0
}

func (d *device) register(on bool) error {
	if on == d.registered {
		return nil
	}
	op := unix.EPOLL_CTL_DEL
	if on {
		op = unix.EPOLL_CTL_ADD
	}
	if err := unix.EpollCtl(d.epollFd, op, d.fd, &unix.EpollEvent{Events: unix.EPOLLIN}); err != nil {
		return fmt.Errorf("epoll: %w", err)
	}
	d.registered = on
	return nil
}

// answer fails only if the kernel still wanted the answer.
func (d *device) answer(message []byte) error {
	if _, err := d.call(unix.SYS_WRITE, message); !errors.Is(err, unix.ENOENT) && !errors.Is(err, errUnmounted) {
		return err
	}
	return nil
}

// notify is an ordinary call, since the kernel may have requests to make first.
func (d *device) notify(message []byte) error {
	d.closeMu.RLock()
	defer d.closeMu.RUnlock()
	if d.closed {
		return errUnmounted
	}
	_, err := unix.Write(d.fd, message)
	return err
}

func (d *device) call(number uintptr, buf []byte) (int, error) {
	for {
		n, _, errno := unix.RawSyscall(number, uintptr(d.fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)))
		if errno == 0 {
			return int(n), nil
		} else if errno != unix.EINTR {
			return 0, errno
		}
	}
}
