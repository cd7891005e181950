package integration

import (
	"bufio"
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
)

// A sandbox is a machine with mounts, processes and a host name of its own.
// What it writes to the system's folders stays in memory, and all that it has
// started ends with the test.
type sandbox struct {
	*machine
	pid string // of its first process, as seen from outside
}

// sandboxUser is an ordinary user that every sandbox has.
const sandboxUser = "porfs-user"

const sandboxSetup = `
# A copy of another test's mount would keep its daemon from ending.
findmnt -rno TARGET | sort -r | while read -r point; do
	point=$(printf %b "$point")
	[[ $point != "$1"/* ]] || umount -lcin "$point" || true
done 2>/dev/null
mount -n -t proc proc /proc
mount -n -t tmpfs -o mode=755 tmpfs /run
echo sandbox >/proc/sys/kernel/hostname

mkdir /run/sandbox
for dir in /etc /usr /var /srv /mnt "${@:2}"; do
	layer=$(mktemp -dp /run/sandbox)
	mkdir $layer/upper $layer/work
	mount -n -t overlay -o "lowerdir=$dir,upperdir=$layer/upper,workdir=$layer/work" overlay "$dir"
done
mknod -m 666 /run/sandbox/fuse c 10 229
mount -n --bind /run/sandbox/fuse /dev/fuse
useradd --no-log-init --create-home --home-dir /srv/` + sandboxUser + ` ` + sandboxUser + `
echo ready
read -r
`

// newSandbox takes further folders whose changes are to stay inside.
func newSandbox(t *testing.T, private ...string) sandbox {
	t.Helper()
	return startSandbox(t, 0, private...)
}

// startSandbox also takes the flags of further namespaces.
func startSandbox(t *testing.T, namespaces uintptr, private ...string) sandbox {
	t.Helper()
	m := newMachine(t)
	var stderr bytes.Buffer
	first := exec.Command("bash", slices.Concat([]string{"-euc", sandboxSetup, "sandbox", os.TempDir()}, private)...)
	first.Dir, first.Stderr = "/", &stderr
	// With Unshareflags, Go also keeps the new mounts from spreading.
	first.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWUTS | namespaces, Unshareflags: syscall.CLONE_NEWNS}
	stdin, err := first.StdinPipe()
	check(t, err)
	stdout, err := first.StdoutPipe()
	check(t, err)
	check(t, first.Start())
	end := func() {
		_ = stdin.Close()
		_ = first.Wait()
	}
	if line, _ := bufio.NewReader(stdout).ReadString('\n'); line != "ready\n" {
		end()
		t.Fatalf("making a sandbox: %s%s", line, &stderr)
	}
	t.Cleanup(end)
	return sandbox{m, strconv.Itoa(first.Process.Pid)}
}

// outside returns the name by which the test reaches a path of the sandbox.
func (s sandbox) outside(path string) string { return filepath.Join("/proc", s.pid, "root", path) }

// shell returns a command that runs a script, which ends at its first failure.
func (s sandbox) shell(ctx context.Context, script string, args ...string) *exec.Cmd {
	enter := []string{"--target", s.pid, "--mount", "--pid", "--uts", "--net", "bash", "-euo", "pipefail", "-c", `cd "$0"; ` + script, s.dir}
	cmd := exec.CommandContext(ctx, "nsenter", append(enter, args...)...)
	cmd.Env, cmd.WaitDelay = s.env, commandTimeout
	return cmd
}

// sh runs a script as root, and returns its output.
func (s sandbox) sh(t *testing.T, script string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 4*commandTimeout) // a script may compile
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := s.shell(ctx, "set -x; "+script, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		t.Fatalf("%v\n%s\n%s", err, tail(stdout.String(), 3000), tail(stderr.String(), 3000))
	}
	return stdout.String()
}

// shAs runs a script as a user, in that user's home folder and with none of
// porfs's folders named in the environment.
func (s sandbox) shAs(t *testing.T, user, script string, args ...string) {
	t.Helper()
	s.sh(t, `unset PORFS_HOME XDG_CACHE_HOME
		[[ $1 == root ]] || HOME=/srv/$1
		cd "$HOME"
		exec setpriv --reuid "$1" --regid "$1" --clear-groups bash -euxo pipefail -c "$2" script "${@:3}"`,
		append([]string{user, script}, args...)...)
}

// withGo returns the sandbox with the caller's Go caches, and no way to download.
func (s sandbox) withGo(t *testing.T) sandbox {
	t.Helper()
	cache, err := os.UserCacheDir()
	check(t, err)
	check(t, os.MkdirAll(filepath.Join(s.cache, "porfs"), 0o755))
	check(t, os.Symlink(filepath.Join(cache, "porfs", "tools"), filepath.Join(s.cache, "porfs", "tools")))
	env := []string{"GOPROXY=off", "GOSUMDB=off", "GOTOOLCHAIN=local", "GOFLAGS=-buildvcs=false"}
	for _, name := range []string{"GOCACHE", "GOMODCACHE", "CGO_ENABLED"} {
		env = append(env, name+"="+goEnv(t, name))
	}
	s.machine = s.with(env...)
	return s
}

func goEnv(t *testing.T, name string) string {
	t.Helper()
	out, err := exec.Command("go", "env", name).Output()
	check(t, err)
	return string(bytes.TrimSuffix(out, []byte("\n")))
}

// checkout returns the top folder of the source.
func checkout(t *testing.T) string {
	t.Helper()
	dir, err := filepath.Abs("..")
	check(t, err)
	return dir
}
