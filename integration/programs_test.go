package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/integration/testenv"
)

// awkwardTree makes a folder with all that archivers find hard to keep.
func awkwardTree(t *testing.T) string {
	dir := tempDir(t)
	sh(t, dir, `cp -a "$1/encoding" source
		mkdir -m 2775 team; setfacl -d -m g:61000:rwx team; echo text >team/file
		ln team/file hard; ln -s team/file soft; mkfifo fifo; mknod device c 1 3
		echo x >$'odd \xff\nname'; echo x >setuid; chown 61001:61000 setuid; chmod 6755 setuid
		setfattr -n user.colour -v blue hard team; setfacl -m u:61002:r setuid
		truncate -s 8M sparse; echo end >>sparse
		find . -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +`, goSource(t))
	return dir
}

// A program works in an empty folder, and returns a check of what it left. It
// may read an awkwardTree.
type program func(t *testing.T, dir, awkward string) (verify func(t *testing.T, dir string))

// scripted is a program made of two scripts. The second prints "ok", and no more.
func scripted(work, verify string) program {
	return func(t *testing.T, dir, _ string) func(*testing.T, string) {
		prelude := "export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1; "
		sh(t, dir, prelude+work, goSource(t)+scale("/go/types", ""), tempDir(t), fmt.Sprint(scale(1, 10)))
		return func(t *testing.T, dir string) {
			wantSame(t, "the check", sh(t, dir, prelude+verify, "", "", fmt.Sprint(scale(1, 10))), "ok\n")
		}
	}
}

// In these scripts $1 is some source code, $2 a local folder and $3 a factor of size.
var ordinaryPrograms = map[string]program{
	"git": scripted(`
		commit() { git -C "$1" add -A; git -C "$1" -c user.name=test -c user.email=test@localhost -c gc.auto=0 commit -qm "$2"; }
		cp -r "$1/." "$2"; git -C "$2" init -q; commit "$2" first
		git clone -q --no-local "$2" clone; cd clone
		for i in 1 2 3; do find . -name 'a*.go' -exec sed -i "1i // $i" {} +; commit . "edit $i"; done
		git gc -q --prune=now; git checkout -q HEAD~2; git checkout -q -`, `
		cd clone; git fsck --full --strict --no-progress; git status --porcelain
		test "$(git rev-list --count HEAD)" = 4; echo ok`),

	"SQLite": scripted(`
		test "$(sqlite3 db 'pragma journal_mode=wal')" = wal
		sqlite3 db 'create table t(n, blob); create index i on t(blob)'
		for writer in 1 2 3; do
			for n in $(seq $((20 * $3))); do
				echo 'insert into t select value, randomblob(500) from generate_series(1, 50); select count(*) from t;'
			done | sqlite3 -bail -cmd '.timeout 200000' db >/dev/null & pids+=($!)
		done
		for pid in "${pids[@]}"; do wait $pid; done
		sqlite3 db 'delete from t where n % 2; vacuum'`, `
		test "$(sqlite3 db 'select count(*) from t')" = $((1500 * $3)); sqlite3 db 'pragma integrity_check'`),

	"fio": scripted(`
		cat >jobs <<-EOF
			[global]
			rw=randwrite
			size=$((4 * $3))m
			verify=crc32c
			verify_fatal=1
			verify_state_save=0
			[buffered]
			bsrange=512-64k
			[direct]
			direct=1
			ioengine=libaio
			iodepth=8
			[mapped]
			ioengine=mmap
		EOF
		fio jobs`, `
		fio --verify_only jobs >/dev/null; echo ok`),

	"appends from several processes": scripted(`
		for writer in 1 2 3 4; do seq -f "$writer %g" 500 | while read -r line; do echo "$line" >>log; done & done; wait`, `
		for writer in 1 2 3 4; do seq -f "$writer %g" 500; done | cmp - <(sort -s -k1,1 log); echo ok`),

	// Editors write in place or rename, and neither size nor second need change.
	"two saves in a second": scripted(`
		echo 0 >in-place; echo 0 >renamed; echo 0 >backed-up
		for version in 1 2; do
			echo $version >in-place
			sed -i "s/./$version/" renamed
			mv backed-up backed-up~; echo $version >backed-up; sync backed-up; rm backed-up~
			touch -d 2020-01-01 in-place renamed backed-up
		done`, `
		test "$(cat ./*)" = $'2\n2\n2'; echo ok`),

	"renaming a folder that is being written": scripted(`
		mkdir -p a/inner
		for writer in 1 2 3; do
			(cd a/inner; touch "$2/in$writer"; for n in $(seq 200); do echo "$writer $n" >$writer-$n; echo "$writer $n" >>all; done) &
		done
		until test -e "$2/in1" -a -e "$2/in2" -a -e "$2/in3"; do sleep 0.01; done
		while mv a b; mv b/inner inner; mv inner b/inner; mv b a; test -n "$(jobs -r)"; do :; done`, `
		cd a/inner; test "$(wc -l <all)" = 600; cmp <(sort all) <(sort ./*-*); echo ok`),

	"go build": func(t *testing.T, dir, _ string) func(*testing.T, string) {
		writeFile(t, dir+"/go.mod", []byte("module example\ngo 1.24\n"))
		writeFile(t, dir+"/main.go", []byte("package main\nfunc main() { println(`built`) }\n"))
		const build = `mkdir -p tmp; GOCACHE=$PWD/cache GOTMPDIR=$PWD/tmp GOFLAGS= GOPROXY=off go build -trimpath -v -o program . 2>&1; ./program; rm program`
		wantSame(t, "the runtime is compiled", strings.Contains(sh(t, dir, build), "\nruntime\n"), true)
		return func(t *testing.T, dir string) {
			wantSame(t, "what a build from the cache compiles and prints", sh(t, dir, build), "built\n")
		}
	},

	"rsync": func(t *testing.T, dir, source string) func(*testing.T, string) {
		const rsync = `rsync -aHAXS --modify-window=-1 --itemize-changes "$1/" .`
		sh(t, dir, rsync, source)
		return func(t *testing.T, dir string) {
			wantSame(t, "what a second run moves", sh(t, dir, rsync, source), "")
			wantCopy(t, dir, source)
		}
	},

	"tar": func(t *testing.T, dir, source string) func(*testing.T, string) {
		const tar = `tar() { command tar --format=posix --acls --xattrs --sparse --numeric-owner "$@"; }; tar -C "$1" -c . | tar -xp`
		sh(t, dir, tar, source)
		return func(t *testing.T, dir string) {
			wantCopy(t, dir, source)
			back := tempDir(t)
			sh(t, back, tar, dir)
			wantCopy(t, back, source)
		}
	},
}

func wantCopy(t *testing.T, dir, source string) {
	t.Helper()
	wantPortrait(t, "in the copy", portrait(t, dir, false), portrait(t, source, false))
	if blocks := lstatOf(t, filepath.Join(dir, "sparse")).Blocks; blocks*512 > 1<<20 {
		t.Errorf("the sparse file takes %d blocks", blocks)
	}
}

func TestOrdinaryPrograms(t *testing.T) {
	s, awkward, checks := newStore(t, minio), awkwardTree(t), map[string]func(*testing.T, string){}
	mnt := newMachine(t).mount(s.url, "--init", "--flush-every", "1s")
	for name, run := range ordinaryPrograms {
		t.Run(name, func(t *testing.T) {
			check(t, unix.Mkdir(mnt.path(name), 0o755))
			verify := run(t, mnt.path(name), awkward)
			verify(t, mnt.path(name))
			checks[name] = verify
		})
	}
	verifyAll := func(stage string) {
		for name, verify := range checks {
			t.Run(name+" "+stage, func(t *testing.T) { verify(t, mnt.path(name)) })
		}
	}
	mnt = remounted(mnt, s)
	verifyAll("after a remount")
	mnt = recoveredElsewhere(mnt, s)
	verifyAll("after a recovery")
}

func TestMoveOntoAFullDiskKeepsTheSource(t *testing.T) {
	t.Parallel()
	const size = 64 << 20
	m := newMachine(t)
	mountTmpfs(t, m.home, "60m")
	proxy := testenv.StartProxy(t, minio)
	s := newStore(t, minio)
	mnt := m.with(proxy.Env()...).mount(s.url, "--init")
	writeRandom(t, m.path("big"), 1, size)

	proxy.SetHook(testenv.Refuse(503, "SlowDown", "so that the spool cannot empty"))
	if out := sh(t, m.dir, `! LC_ALL=C mv big "$1"`, mnt.dir); !strings.Contains(out, "No space left on device") {
		t.Errorf("mv said %q", out)
	}
	wantRandom(t, m.path("big"), 1, size)

	proxy.SetHook(nil)
	check(t, os.Remove(mnt.path("big")))
	mnt.sync()
	writeRandom(t, mnt.path("small"), 2, size/8)
	wantRandom(t, recoveredElsewhere(mnt, s).path("small"), 2, size/8)
}
