package control

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// withAddress gives fn a name for a socket that is short enough for the
// kernel, however long the registry's path is.
func (r Registry) withAddress(socket string, fn func(address string) error) error {
	fd, err := unix.Open(string(r), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: string(r), Err: err}
	}
	defer unix.Close(fd)
	return fn(fmt.Sprintf("/proc/self/fd/%d/%s", fd, socket))
}
