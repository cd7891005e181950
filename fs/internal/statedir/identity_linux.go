package statedir

import (
	"fmt"
	"os"
	"syscall"

	"github.com/porfs/porfs/internal/filelock"
)

// fileIdentity tells a locked file from every other, and this boot of the machine from others.
func fileIdentity(l *filelock.Lock) []byte {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, the file still tells copies apart
	st := new(syscall.Stat_t)
	if info, err := l.Stat(); err == nil { // the file is open
		st = info.Sys().(*syscall.Stat_t)
	}
	return fmt.Append(boot, st.Dev, st.Ino)
}
