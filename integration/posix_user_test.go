package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// The user gets a mount namespace in which /dev/fuse has the mode that
// distributions give it, and /etc/fuse.conf allows nothing. Processes have a
// namespace too, so that none outlives the script.
const asOrdinaryUser = `
mount -t tmpfs -o mode=755 tmpfs private
mknod -m 666 private/fuse c $1 $2
mount --bind private/fuse /dev/fuse
touch private/fuse.conf
test ! -e /etc/fuse.conf || mount --bind private/fuse.conf /etc/fuse.conf
cd own
setpriv --reuid=65534 --regid=65534 --clear-groups bash -euxo pipefail -c "$3" "$4" "$5"
`

const ordinaryUserScript = `
porfs=$0 store=$1
refused() { local want=$1; shift; ! "$@" 2>said && grep -q "$want" said; }
"$porfs" mount --init "$store" mnt
grep "$PWD/mnt fuse.porfs .*user_id=65534" /proc/mounts
echo mine >mnt/file
test "$(stat -c %u mnt mnt/file)" = $'65534\n65534'
"$porfs" umount mnt
test ! -e mnt/file

"$porfs" mount --init "$PWD/"'odd,ro\' mnt
test "$(findmnt -no SOURCE mnt)" = "$PWD/"'odd,ro\'
touch mnt/file
"$porfs" umount mnt

refused user_allow_other "$porfs" mount "$store" mnt -o allow_other
refused 'only root' "$porfs" mount "$store" mnt -o suid
refused 'not writable' "$porfs" mount "$store" ../private

"$porfs" mount --foreground "$store" mnt & daemon=$!
until test -e mnt/file; do kill -0 $daemon; sleep 0.05; done
echo more >>mnt/file; sync mnt/file
kill -9 $daemon; wait $daemon || true
"$porfs" mount "$store" mnt
echo "read: $(cat mnt/file)"
"$porfs" sync mnt
fusermount3 -u mnt
`

func TestOrdinaryUserMountsThroughFusermount(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newStore(t, minio)
	check(t, os.Mkdir(m.path("private"), 0o755))
	check(t, os.Mkdir(m.path("own"), 0o755))
	check(t, os.Chown(m.path("own"), 65534, 65534))
	m = m.with("HOME="+m.path("own"), "PORFS_HOME="+m.path("own", "home"), "XDG_CACHE_HOME="+m.path("own", "cache"))

	// A new namespace starts with a copy of every mount, and would keep the
	// daemons of other tests from ending.
	const dropOthers = `awk '$3 == "fuse.porfs" { print $2 }' /proc/mounts | xargs -r umount -lc || true`
	device := lstatOf(t, "/dev/fuse").Rdev
	cmd := exec.CommandContext(t.Context(), "unshare", "--mount", "--pid", "--mount-proc", "--kill-child",
		"bash", "-euc", dropOthers+asOrdinaryUser, "bash",
		fmt.Sprint(unix.Major(device)), fmt.Sprint(unix.Minor(device)), ordinaryUserScript, m.binary, s.url)
	cmd.Dir, cmd.Env = m.dir, m.env
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "\nread: mine\nmore\n") {
		t.Fatalf("%v\n%s", err, out)
	}
	wantFile(t, newMachine(t).mount(s.url, "--read-only").path("file"), []byte("mine\nmore\n"))
}
