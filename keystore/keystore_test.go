package keystore

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/por"
)

// testMaster is the bytes 0 to 31. The files in testdata are made with it.
var testMaster = func() (k MasterKey) {
	for i := range k {
		k[i] = byte(i)
	}
	return k
}()

var bothModes = []TagMode{TagsRandom, TagsDerived}

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose another
	m.Run()
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func is(t testing.TB, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("got error %v, want %v", err, target)
	}
}

func says(t testing.TB, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got error %v, want one that says %q", err, words)
	}
}

func errOf[T any](_ T, err error) error { return err }

func create(t testing.TB, mode TagMode) *Keystore {
	t.Helper()
	ks, err := Create(filepath.Join(t.TempDir(), "volume", "keystore"), testMaster, mode)
	check(t, err)
	return ks
}

func segment(n byte) []byte { return bytes.Repeat([]byte{n}, segmentIDSize) }

// tagsOf returns the tags that one block gets at each index, which depend on α and on every pad.
func tagsOf(tags *Tags) (all []por.Element) {
	for _, pad := range tags.Pads {
		all = append(all, tags.Key.Tag(pad, bytes.Repeat([]byte{7}, alphaSize)))
	}
	return all
}

func wantTags(t *testing.T, ks *Keystore, segment []byte, want *Tags) {
	t.Helper()
	got, err := ks.Tags(segment, len(want.Pads))
	check(t, err)
	if got.KeyID != want.KeyID || !slices.Equal(tagsOf(got), tagsOf(want)) {
		t.Fatalf("segment %x has other tags than it was given", segment)
	}
}

// withVersion returns a framed file as a later porfs would write it.
func withVersion(file []byte, version byte) []byte {
	file = bytes.Clone(file[:len(file)-sha256.Size])
	file[magicSize] = version
	sum := sha256.Sum256(file)
	return append(file, sum[:]...)
}

func TestTagsLastAndNeverRepeat(t *testing.T) {
	for _, mode := range bothModes {
		ks := create(t, mode)
		seen := map[por.Element]bool{}
		for n := range byte(3) {
			tags := must(ks.NewTags(segment(n), 100))
			wantTags(t, must(Open(ks.dir)), segment(n), tags)
			for _, pad := range tags.Pads {
				seen[pad] = true
			}
		}
		if master, ok := must(Open(ks.dir)).Master(); len(seen) != 300 || !ok || master != testMaster || ks.Mode() != mode {
			t.Errorf("%s: %d distinct pads of 300, or the wrong master key or mode", mode, len(seen))
		}
	}
}

func TestRandomTagsOweNothingToTheMasterKey(t *testing.T) {
	a, b := create(t, TagsRandom), create(t, TagsRandom)
	x, y := must(a.NewTags(segment(1), 1)), must(b.NewTags(segment(1), 1))
	if x.Pads[0] == y.Pads[0] || bytes.Equal(a.keys.Load().current().raw, b.keys.Load().current().raw) {
		t.Error("two keystores drew the same pad or α")
	}
	is(t, errOf(a.NewTags(segment(1), 1)), fs.ErrExist)
	wantTags(t, a, segment(1), x)
}

func TestDerivedTagsNeedOnlyTheMasterKey(t *testing.T) {
	ks := create(t, TagsDerived)
	tags := must(ks.NewTags(segment(1), 50))
	wantTags(t, create(t, TagsDerived), segment(1), tags)
	if entries := must(os.ReadDir(ks.dir)); len(entries) != 1 || !ks.HasTags(segment(9)) {
		t.Errorf("the keystore holds %v, or lacks a segment's tags", entries)
	}
	is(t, ks.RotateKey(), errDerived)
	is(t, ks.ReplaceTags(segment(1), tags), errDerived)
}

func TestUnusablePadsAreNeverHandedOut(t *testing.T) {
	ks, other := create(t, TagsRandom), create(t, TagsRandom)
	must(ks.NewTags(segment(1), 10))
	must(ks.NewTags(segment(2), 10))
	must(other.NewTags(segment(1), 10))
	path := ks.padPath(segment(1))
	good := must(os.ReadFile(path))
	flipped := bytes.Clone(good)
	flipped[100] ^= 1

	is(t, errOf(ks.Tags(segment(3), 10)), ErrNoPads)
	is(t, errOf(ks.Tags(segment(1), 11)), ErrNoPads)
	for _, file := range [][]byte{
		nil, good[:len(good)-1], flipped,
		must(os.ReadFile(ks.padPath(segment(2)))), must(os.ReadFile(other.padPath(segment(1)))),
	} {
		check(t, os.WriteFile(path, file, 0o600))
		is(t, errOf(ks.Tags(segment(1), 10)), ErrNoPads)
	}
	check(t, os.WriteFile(path, withVersion(good, 2), 0o600))
	says(t, errOf(ks.Tags(segment(1), 10)), "upgrade porfs")

	for _, err := range []error{errOf(ks.NewTags(nil, 1)), errOf(ks.NewTags(segment(4), 0)), errOf(ks.Tags(segment(4), 1<<30))} {
		says(t, err, "no segment has")
	}
}

func TestRotationKeepsOlderPads(t *testing.T) {
	ks := create(t, TagsRandom)
	elsewhere := must(Open(ks.dir))
	old := must(ks.NewTags(segment(1), 4))
	check(t, ks.RotateKey())
	fresh := must(ks.NewTags(segment(2), 4))
	if _, id := ks.CurrentKey(); id != fresh.KeyID || id == old.KeyID {
		t.Fatal("new segments still get the old α")
	}
	wantTags(t, elsewhere, segment(2), fresh)
	wantTags(t, elsewhere, segment(1), old)

	check(t, ks.ReplaceTags(segment(1), fresh))
	wantTags(t, elsewhere, segment(1), fresh)
	is(t, ks.ReplaceTags(segment(1), &Tags{KeyID: KeyID{1}, Pads: old.Pads}), ErrNoPads)
}

func TestPrune(t *testing.T) {
	ks := create(t, TagsRandom)
	kept := must(ks.NewTags(segment(0), 4))
	must(ks.NewTags(segment(255), 4))
	stale, recent := filepath.Join(ks.padFolder(0), tempPrefix+"1"), filepath.Join(ks.dir, tempPrefix+"2")
	check(t, errors.Join(os.WriteFile(stale, nil, 0o600), os.WriteFile(recent, nil, 0o600)))
	check(t, os.Chtimes(stale, time.Time{}, time.Now().Add(-2*staleAfter)))

	check(t, ks.Prune(func(s []byte) bool { return s[0] == 0 }))
	wantTags(t, ks, segment(0), kept)
	if ks.HasTags(segment(255)) || !ks.HasTags(segment(0)) {
		t.Error("the wrong pads were pruned")
	}
	is(t, errOf(os.Stat(stale)), fs.ErrNotExist)
	check(t, errOf(os.Stat(recent)))
}

func TestClosedToOtherUsers(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	ks := create(t, TagsRandom)
	check(t, ks.ReplaceTags(segment(2), must(ks.NewTags(segment(1), 4))))
	check(t, errors.Join(ks.RotateKey(), ks.SawHead([2]uint64{1, 1})))
	must(ImportAuditOnly(ks.dir+"-exported", bytes.NewReader(export(t, ks, segment(1)))))

	files := 0
	check(t, filepath.Walk(filepath.Dir(ks.dir), func(path string, info fs.FileInfo, err error) error {
		check(t, err)
		want := fs.ModeDir | 0o700
		if !info.IsDir() {
			want = 0o600
			files++
		}
		if info.Mode() != want {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return nil
	}))
	if files != 8 {
		t.Errorf("found %d files, want 5 in the keystore and 3 in the audit-only one", files)
	}
}

func TestCreateAndOpenRefuse(t *testing.T) {
	ks := create(t, TagsRandom)
	is(t, errOf(Create(ks.dir, NewMasterKey(), TagsRandom)), fs.ErrExist)
	if master, _ := must(Open(ks.dir)).Master(); master != testMaster || len(must(os.ReadDir(filepath.Dir(ks.dir)))) != 1 {
		t.Error("a refused Create changed something")
	}
	says(t, errOf(Create(t.TempDir(), testMaster, "other")), "unknown tag mode")
	is(t, errOf(Open(t.TempDir())), fs.ErrNotExist)

	path := filepath.Join(ks.dir, keysFile)
	good := must(os.ReadFile(path))
	check(t, os.WriteFile(path, withVersion(good, 2), 0o600))
	says(t, errOf(Open(ks.dir)), "upgrade porfs")
	good[20] ^= 1
	check(t, os.WriteFile(path, good, 0o600))
	says(t, errOf(Open(ks.dir)), "open the volume with its passphrase")
}

func TestNewestHeadOnlyRises(t *testing.T) {
	ks := create(t, TagsRandom)
	var wg sync.WaitGroup
	for _, n := range [][2]uint64{{1, 9}, {3, 2}, {3, 1}, {2, 100}} {
		wg.Go(func() {
			if err := must(Open(ks.dir)).SawHead(n); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	check(t, ks.SawHead([2]uint64{2, 200}))
	if got := must(ks.NewestHead()); got != [2]uint64{3, 2} {
		t.Errorf("the newest head is %v", got)
	}

	check(t, os.Truncate(filepath.Join(ks.dir, headFile), 20))
	is(t, errOf(ks.NewestHead()), errDamaged)
	is(t, ks.SawHead([2]uint64{1, 1}), errDamaged)
	check(t, os.Remove(filepath.Join(ks.dir, headFile)))
	if got := must(ks.NewestHead()); got != [2]uint64{} {
		t.Errorf("%v was not forgotten", got)
	}
}

func TestSecretsDoNotPrint(t *testing.T) {
	ks := create(t, TagsDerived)
	for _, v := range []any{testMaster, &testMaster, struct{ Key MasterKey }{testMaster}, ks} {
		text := fmt.Sprintf("%v %+v %#v %x %d %s", v, v, v, v, v, must(json.Marshal(v)))
		for _, shown := range []string{"28 29 30", "28,29,30", "0x1c, 0x1d", hex.EncodeToString(testMaster[:])} {
			if strings.Contains(text, shown) {
				t.Errorf("%T prints as %s", v, text)
			}
		}
	}
}

// FuzzFiles frames its input, since a fuzzer never finds a checksum.
func FuzzFiles(f *testing.F) {
	for _, mode := range bothModes {
		f.Add(must(unframe(keysMagic, newKeys(testMaster, mode).encode())))
	}
	f.Add(make([]byte, padsHeaderSize+por.ElementSize))
	f.Add(make([]byte, keysHeaderSize))
	f.Add(frame(headMagic, make([]byte, 16)))
	f.Fuzz(func(t *testing.T, body []byte) {
		if inner, err := unframe(headMagic, body); err == nil && !bytes.Equal(frame(headMagic, inner), body) {
			t.Error("a frame does not read back")
		}
		file := frame(keysMagic, body)
		if k, err := decodeKeys(file); err == nil && (len(k.alphas) == 0 || !bytes.Equal(k.encode(), file)) {
			t.Error("keys do not read back")
		}
		file = frame(padsMagic, body)
		if p, err := decodePads(file); err == nil && (len(p.pads) == 0 || !bytes.Equal(p.encode(), file)) {
			t.Error("pads do not read back")
		}
	})
}
