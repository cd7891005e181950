package tree

import (
	"errors"
	"path"
	"reflect"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/fs/internal/meta"
)

// accepted fails the test for any refusal that does not say why.
func accepted(t *testing.T, err error) bool {
	if err != nil && !errors.Is(err, meta.ErrMalformed) {
		t.Fatal(err)
	}
	return err == nil
}

var sampleInode = &Inode{
	Ino: 9, Mode: syscall.S_IFLNK | 0o777, UID: 1, GID: 1<<32 - 1, Links: 2, Rdev: 3, Size: MaxSize, Allocated: 4,
	Atime: time.Unix(-1, 5), Mtime: time.Unix(1<<40, 1e9-1), Ctime: time.Unix(0, 0), Parent: 6, NextCursor: 7, Target: "\xfft", xattrNames: 8,
}

// Volumes hold these bytes, so they must keep their meaning.
const sampleEncoding = "\xff\xc3\x02\x01\xff\xff\xff\xff\x0f\x02\x03\xff\xff\xff\xff\xff\xff\xff\xff\x7f\x04\x06\x07\x08" +
	"\x01\x05\x80\x80\x80\x80\x80\x40\xff\x93\xeb\xdc\x03\x00\x00\xfft"

func TestInodeEncoding(t *testing.T) {
	if got := string(sampleInode.encode()); got != sampleEncoding {
		t.Errorf("the encoding is %q", got)
	}
	if got := must(parseInode(9, []byte(sampleEncoding))); !reflect.DeepEqual(got, sampleInode) {
		t.Errorf("the inode is %+v", got)
	}
	for size := range len(sampleEncoding) - len(sampleInode.Target) {
		wantError(t, "an inode cut short", errorOf(parseInode(9, []byte(sampleEncoding[:size]))), meta.ErrMalformed)
	}
}

func FuzzParseInode(f *testing.F) {
	f.Add([]byte(sampleEncoding))
	f.Add([]byte(sampleEncoding[:20]))
	f.Add(append([]byte(sampleEncoding), make([]byte, maxTarget)...))
	f.Fuzz(func(t *testing.T, value []byte) {
		if n, err := parseInode(9, value); accepted(t, err) {
			if again := must(parseInode(9, n.encode())); !reflect.DeepEqual(n, again) || len(n.Target) > maxTarget {
				t.Fatalf("%+v comes back as %+v", n, again)
			}
		}
	})
}

func FuzzParseExtent(f *testing.F) {
	for _, e := range []Extent{{2, 0, 10, 5}, {2, 10, 10, 5}, {2, 11, 10, 5}, {2, 0, 10, MaxSize}, {2, MaxSize, MaxSize + 1, 0}} {
		f.Add(e.key(), e.encode())
	}
	f.Add("x", []byte{1, 1})
	f.Fuzz(func(t *testing.T, key string, value []byte) {
		if e, err := ParseExtent(key, value); accepted(t, err) {
			if e.Off >= e.End || e.End > MaxSize || e.Addr > MaxSize-e.Len() || must(ParseExtent(e.key(), e.encode())) != e {
				t.Fatalf("%+v was accepted", e)
			}
		}
	})
}

func FuzzParseCursor(f *testing.F) {
	for _, value := range []string{"\x02\x08name", "\x02\x08..", "\x02\x08../up", "\x02\x08", "\x02\x10name", "\x80"} {
		f.Add(meta.Cursors.Key(Root, FirstCursor), []byte(value))
	}
	f.Fuzz(func(t *testing.T, key string, value []byte) {
		// Restoring joins these names to a path.
		if e, err := parseCursor(key, value); accepted(t, err) {
			if path.Base("/top/"+e.Name) != e.Name || path.Dir(path.Join("/top", e.Name)) != "/top" || e.Type&^syscall.S_IFMT != 0 {
				t.Fatalf("%+v was accepted", e)
			}
		}
	})
}

func FuzzACL(f *testing.F) {
	const (
		version = "\x02\x00\x00\x00"
		owner   = "\x01\x00\x07\x00\xff\xff\xff\xff"
		named   = "\x02\x00\x06\x00\xe8\x03\x00\x00"
		group   = "\x04\x00\x05\x00\xff\xff\xff\xff"
		mask    = "\x10\x00\x07\x00\xff\xff\xff\xff"
		other   = "\x20\x00\x04\x00\xff\xff\xff\xff"
	)
	for _, seed := range []string{version + owner + group + other, version + owner + named + group + mask + other, version + owner, version, "", "\x01"} {
		f.Add([]byte(seed), uint32(0o640))
	}
	f.Fuzz(func(t *testing.T, value []byte, mode uint32) {
		tx := newMemory().tx()
		if err := tx.SetXattr(Root, defaultACL, value, 0, anyGroup{}); err != nil {
			if !errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.E2BIG) {
				t.Fatal(err)
			}
			return
		}
		mode &= 0o777
		n := must(tx.Create(Root, "file", Spec{Mode: syscall.S_IFREG | mode}))
		if n.Mode&0o777&^mode != 0 {
			t.Fatalf("mode %o became %o", mode, n.Mode)
		}
		n = must(tx.SetAttr(n.Ino, AttrChange{Mode: &mode}))
		if a := must(tx.storedACL(n, accessACL)); a != nil {
			if err := tx.setAccessACL(n, a); err != nil || n.Mode&0o777 != mode {
				t.Fatalf("after chmod %o the ACL says %o: %v", mode, n.Mode, err)
			}
		}
	})
}
