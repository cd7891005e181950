package keystore

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func export(t testing.TB, ks *Keystore, segments ...[]byte) []byte {
	t.Helper()
	var buf bytes.Buffer
	check(t, ks.ExportAuditOnly(&buf, slices.Values(segments)))
	return buf.Bytes()
}

func TestAuditOnlyKeyChecksTagsAndDecryptsNothing(t *testing.T) {
	for _, mode := range bothModes {
		ks := create(t, mode)
		tags := must(ks.NewTags(segment(1), 20))
		must(ks.NewTags(segment(2), 20))
		file := export(t, ks, segment(1), segment(3))
		for _, secret := range [][]byte{testMaster[:], testMaster.Derive("segment", segment(1)), testMaster.Derive("anchor", []byte("H"))} {
			for part := range slices.Chunk(secret, 8) {
				if bytes.Contains(file, part) {
					t.Errorf("%s: the export holds part of an encryption key", mode)
				}
			}
		}
		exported := must(ImportAuditOnly(filepath.Join(t.TempDir(), "exported"), bytes.NewReader(file)))
		wantTags(t, exported, segment(1), tags)
		if master, ok := exported.Master(); ok || master != (MasterKey{}) {
			t.Errorf("%s: the audit-only keystore has a master key", mode)
		}
		if exported.HasTags(segment(2)) != (mode == TagsDerived) {
			t.Errorf("%s: the export covers the wrong segments", mode)
		}
	}
}

func TestDamagedExportLeavesNothing(t *testing.T) {
	ks := create(t, TagsRandom)
	must(ks.NewTags(segment(1), 20))
	good, parent := export(t, ks, segment(1)), t.TempDir()
	load := func(file []byte) error {
		return errOf(ImportAuditOnly(filepath.Join(parent, "exported"), bytes.NewReader(file)))
	}
	for _, at := range []int{9, 12, 100, len(good) - 200, len(good) - 36, len(good) - 1} {
		flipped := bytes.Clone(good)
		flipped[at] ^= 0x80
		is(t, load(flipped), errDamagedExport)
		is(t, load(good[:at]), errDamagedExport)
	}
	says(t, load([]byte("some other file")), "not an audit-only key")
	says(t, load([]byte(exportMagic+"\x02")), "upgrade porfs")
	if left := must(os.ReadDir(parent)); len(left) > 0 {
		t.Errorf("refused imports left %v", left)
	}
}

func FuzzImport(f *testing.F) {
	for _, mode := range bothModes {
		ks := create(f, mode)
		must(ks.NewTags(segment(1), 2))
		f.Add(export(f, ks, segment(1)))
	}
	f.Add([]byte(exportMagic + "\x01\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, file []byte) {
		if ks, err := ImportAuditOnly(filepath.Join(t.TempDir(), "exported"), bytes.NewReader(file)); err == nil {
			if _, ok := ks.Master(); ok {
				t.Error("an import has a master key")
			}
		}
	})
}

func TestExportRefusesDamagedPads(t *testing.T) {
	ks, other := create(t, TagsRandom), create(t, TagsRandom)
	must(ks.NewTags(segment(1), 20))
	must(other.NewTags(segment(1), 20))
	path := ks.padPath(segment(1))
	for _, file := range [][]byte{must(os.ReadFile(path))[1:], must(os.ReadFile(other.padPath(segment(1))))} {
		check(t, os.WriteFile(path, file, 0o600))
		is(t, ks.ExportAuditOnly(new(bytes.Buffer), slices.Values([][]byte{segment(1)})), ErrNoPads)
	}
}
