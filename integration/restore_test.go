package integration

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/integration/testenv"
)

func makeEveryKindOfFile(t testing.TB, dir string) {
	t.Helper()
	writeFile(t, dir+"/folder/deep/random", randomBytes(1, 1<<20+17))
	check(t, unix.Mknod(dir+"/socket", unix.S_IFSOCK|0o640, 0))
	check(t, unix.Setxattr(dir+"/folder/deep/random", "user.colour", []byte("teal\x00"), 0))
	sh(t, dir, `
		seq 50000 >folder/text; : >empty; mkdir hollow closed; mkfifo fifo
		echo odd >$'new\nline \xff\e[2J'; echo long >$(printf 'n%.0s' {1..255})
		ln folder/text hard; ln folder/text folder/deep/hard
		ln -s folder/text link; ln -s /nowhere/at/all dangling; ln -s ../.. folder/up
		echo start >sparse; truncate -s 8M sparse; echo middle >>sparse; truncate -s 16M sparse
		echo tool >tool; echo inside >closed/file
		if [ $EUID = 0 ]; then mknod null c 1 3; mknod disk b 7 300; chown -h 1234:5678 tool link hollow; chmod 555 closed; fi
		chmod 6755 tool; chmod 1777 hollow; chmod 400 empty
		touch -h -d '1969-07-20 20:17:40.123456789' link empty; touch -d 2100-01-01 folder`)
}

// below returns the part of a listing that lies in a folder, as seen from its parent.
func (l listing) below(dir string) listing {
	part := listing{}
	for name, what := range l {
		if name == dir || strings.HasPrefix(name, dir+"/") {
			part["/"+filepath.Base(dir)+name[len(dir):]] = what
		}
	}
	return part
}

type restoreReport struct {
	Files, Bytes int64
	Problems     []struct {
		Path, Cause string
		Lost        bool
		Saved       string `json:"saved_as"`
		Missing     int    `json:"missing_bytes"`
	}
}

// dropPieces deletes pieces of the given segments, which are keys without a piece's number.
func (s store) dropPieces(segments []string, numbers ...int) {
	for _, segment := range segments {
		for _, n := range numbers {
			s.Delete(fmt.Sprint(segment, ".", n))
		}
	}
}

// segmentsOver returns the segments whose pieces are larger than size.
func (s store) segmentsOver(size int64) (segments []string) {
	for _, o := range s.List(storePrefix + "segments/") {
		if o.Size > size {
			segments = append(segments, strings.TrimSuffix(o.Key, filepath.Ext(o.Key)))
		}
	}
	return slices.Compact(segments)
}

func TestRestoreCopiesEveryKindOfFileThroughDamage(t *testing.T) {
	s := newStore(t, minio)
	mnt := newMachine(t).mount(s.url, "--init")
	makeEveryKindOfFile(t, mnt.dir)
	want := list(t, mnt.dir)
	mnt.umount()
	s.dropPieces(s.segmentsOver(0), 0, 5)

	m, proxy := behindProxy(t)
	proxy.SetHook(testenv.RefuseWrites)
	var report restoreReport
	for range 2 { // the second time over the first copy
		if code := m.report(&report, "restore", s.url, "--to", "all"); code != 0 || report.Files != int64(len(want)) {
			t.Fatalf("exit code %d for %d files: %+v", code, len(want), report)
		}
		wantTree(t, m.path("all"), want)
	}
	value := make([]byte, 16)
	if n, err := unix.Getxattr(m.path("all/folder/deep/random"), "user.colour", value); err != nil || string(value[:n]) != "teal\x00" {
		t.Errorf("the attribute is %q: %v", value, err)
	}
	var st unix.Stat_t
	check(t, unix.Stat(m.path("all/sparse"), &st))
	if st.Blocks*512 > 1<<20 {
		t.Errorf("the sparse file takes %d blocks", st.Blocks)
	}

	m = m.with("PORFS_PASSPHRASE=")
	for i, path := range []string{"/folder/deep/random", "/link", "/closed", "/fifo"} {
		m.must("restore", s.url, []string{path, path[1:] + "/"}[i%2], "--to", fmt.Sprint("part/", i))
		wantTree(t, m.path("part", fmt.Sprint(i)), want.below(path))
	}
	m.refuses(`"/folder/nothing"`, "restore", s.url, "/folder/nothing", "--to", "none")
	m.refuses("not a directory", "restore", s.url, "--to", "all/empty")
	if _, err := os.Stat(m.path("none")); err == nil {
		t.Error("a refused restore made its target")
	}
}

func TestRestoreSavesWhatIsLeftAndListsTheRest(t *testing.T) {
	const size = 8 << 20
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	// The first three of eight pieces hold all of gone and the start of torn.
	writeRandom(t, mnt.path("gone\x1b[2J"), 1, 1<<20)
	writeRandom(t, mnt.path("torn"), 2, size)
	writeRandom(t, mnt.path("torn.partial"), 3, 1<<20)
	writeRandom(t, mnt.path("whole"), 4, 1<<20)
	mnt.umount()
	s.dropPieces(s.segmentsOver(1<<20), 0, 1, 2)

	writeFile(t, m.path("out/torn"), []byte("an older copy"))
	var report restoreReport
	proxy.Reset()
	if code := m.report(&report, "restore", s.url, "--to", "out"); code != 5 || len(report.Problems) != 2 {
		t.Fatalf("exit code %d: %+v", code, report)
	}
	gone, torn := report.Problems[0], report.Problems[1]
	if gone.Path != "/gone\x1b[2J" || !gone.Lost || gone.Saved != "" || torn.Path != "/torn" || !torn.Lost || torn.Missing > size/2 {
		t.Fatalf("%+v", report)
	}
	if n := proxy.Traffic("", "").Requests; n > 200 {
		t.Errorf("finding a few MiB lost took %d requests", n)
	}
	rest := randomBytes(2, size)
	clear(rest[:torn.Missing])
	wantFile(t, m.path("out", torn.Saved), rest)
	wantFile(t, m.path("out/torn"), []byte("an older copy"))
	wantRandom(t, m.path("out/torn.partial"), 3, 1<<20)
	wantRandom(t, m.path("out/whole"), 4, 1<<20)
	if got := list(t, m.path("out")); len(got) != 4 {
		t.Errorf("the target holds %q", slices.Collect(maps.Keys(got)))
	}
	r := m.fails(5, "/torn: ", "restore", s.url, "--to", "text")
	t.Log(r)
	if strings.Contains(r.stdout+r.stderr, "\x1b") {
		t.Errorf("a name reached the terminal unescaped: %q", r)
	}
}

func TestRestoreKeepsEverySoundFrameOfACompressedFile(t *testing.T) {
	const frame = 64 << 10
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	var text []byte
	for line := range slices.Chunk(randomBytes(1, 2<<20), 32) {
		text = fmt.Appendf(text, "this much repeats, and %x does not\n", line)
	}
	writeFile(t, mnt.path("text"), text)
	mnt.umount()
	segments := s.segmentsOver(100 << 10)
	s.dropPieces(segments, 8, 9)
	piece := s.Get(segments[0] + ".3")
	for _, record := range []int{20, 22, 50} {
		piece[record*4128] ^= 1
	}
	s.Put(segments[0]+".3", piece)

	var report restoreReport
	if code := m.report(&report, "restore", s.url, "--to", "out"); code != 5 || report.Problems[0].Missing > 6*frame || report.Problems[0].Missing < frame {
		t.Fatalf("exit code %d: %+v", code, report)
	}
	got, err := os.ReadFile(m.path("out/text.partial"))
	check(t, err)
	for i, b := range got {
		if b != 0 && b != text[i] {
			t.Fatalf("byte %d is wrong", i)
		}
	}
	if zeros := bytes.Count(got, []byte{0}); len(got) != len(text) || zeros != report.Problems[0].Missing || int(report.Bytes) != len(text)-zeros {
		t.Fatalf("%d of %d bytes are zeros: %+v", zeros, len(got), report)
	}
}

func TestRestoreNeverWritesOutsideItsTarget(t *testing.T) {
	m, s := newMachine(t), newStore(t, minio)
	outside := tempDir(t)
	writeFile(t, outside+"/victim", []byte("untouched"))
	writeFile(t, outside+"/shared", []byte("untouched"))
	mnt := m.mount(s.url, "--init")
	sh(t, mnt.dir, `ln -s "$1" turncoat; ln -s "$1/victim" link; touch -h -d 2001-01-01 link`, outside)
	m.must("restore", mnt.dir, "--to", "out")
	sh(t, mnt.dir, `rm turncoat; mkdir -m 777 turncoat planted real
		for f in turncoat/victim planted/victim real/victim file new shared; do echo restored >$f; done; ln planted/victim twin`)
	sh(t, m.path("out"), `mkdir real; ln -s "$1" planted; ln -s "$1/victim" file; ln -s "$1/victim" real/victim
		ln -s "$1/new" new; ln "$1/shared" shared`, outside)
	want := list(t, outside)
	want["/shared"] = strings.Replace(want["/shared"], "2 links", "1 links", 1)

	r := m.fails(1, "/planted: ", "restore", mnt.dir, "--to", "out")
	t.Log(r)
	m.must("restore", mnt.dir, "../../file", "--to", "out")
	m.fails(1, "/turncoat: ", "restore", mnt.dir, "turncoat", "--to", "out")
	wantTree(t, outside, want)
	for _, name := range []string{"real/victim", "file", "new", "shared", "twin"} {
		wantFile(t, m.path("out", name), []byte("restored\n"))
	}
}

func TestRestoreShowsProgressAndStopsWhenAsked(t *testing.T) {
	t.Parallel()
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("big"), 1, 32<<20)
	mnt.umount()
	proxy.SetHook(testenv.Only("GET", "/segments/", testenv.Drip(64<<10, 100*time.Millisecond)))

	restore := m.launch("restore", s.url, "--to", "out")
	restore.says(" of 32 MiB")
	check(t, restore.cmd.Process.Signal(syscall.SIGINT))
	restore.endsWith(1)
	restore.says("interrupted")
	wantTree(t, m.path("out"), listing{})
}

func TestRestoreFromAStoreThatFails(t *testing.T) {
	t.Parallel()
	const files = 40
	s := newStore(t, minio)
	mnt := newMachine(t).mount(s.url, "--init")
	for i := range int64(files) {
		writeRandom(t, mnt.path(fmt.Sprint("withheld", i)), i, 100<<10)
	}
	mnt.sync()
	withheld := s.segmentsOver(256 << 10)[0]
	writeFile(t, mnt.path("zebra"), []byte("elsewhere"))
	mnt.umount()

	sideBySide(t, map[string]func(*testing.T){
		"for one segment": func(t *testing.T) {
			m, proxy := behindProxy(t)
			proxy.SetHook(testenv.Only("GET", withheld, storeIsDown))
			var report restoreReport
			began := time.Now()
			code := m.report(&report, "restore", s.url, "--to", "out")
			t.Log("took", time.Since(began))
			if time.Since(began) > 90*time.Second || code != 1 || len(report.Problems) != files || report.Problems[0].Lost {
				t.Fatalf("exit code %d: %+v", code, report)
			}
			wantFile(t, m.path("out/zebra"), []byte("elsewhere"))
		},
		"altogether": func(t *testing.T) {
			m, proxy := behindProxy(t)
			proxy.SetHook(testenv.Only("GET", withheld, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				proxy.SetHook(storeIsDown)
				storeIsDown(w, r, next)
			}))
			t.Log(m.fails(1, "must be run again", "restore", s.url, "--to", "out"))
			wantTree(t, m.path("out"), listing{})
		},
	})
}

func TestRestoreToAFullDiskSaysSo(t *testing.T) {
	m, s := newMachine(t), newStore(t, minio)
	mountTmpfs(t, m.path("out"), "1m")
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("big"), 1, 2<<20)
	m.refuses("no space left", "restore", mnt.dir, "--to", "out")
	wantTree(t, m.path("out"), listing{})
}

// The target is a second mount, whose limit on attributes is known.
func TestRestoreGoesOnAfterAnAttributeThatDoesNotFit(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newStore(t, minio)
	mnt, target := m.mount(s.url, "--init"), newMachine(t).mount(newStore(t, minio).url, "--init")
	sh(t, mnt.dir, `mkdir first; setfattr -n user.more first; echo data >second`)
	check(t, os.Mkdir(target.path("first"), 0o755))
	for i := range 256 {
		check(t, unix.Setxattr(target.path("first"), fmt.Sprintf("user.%0250d", i), nil, 0))
	}
	m.fails(1, `"user.more": the target has no room`, "restore", s.url, "--to", target.dir)
	wantFile(t, target.path("second"), []byte("data\n"))
}
