package keystore

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"testing"
)

// The files in testdata stand for what users hold. They are never made again.
func TestFormat1StaysReadable(t *testing.T) {
	ks := must(Open("testdata/format1"))
	if master, _ := ks.Master(); master != testMaster || must(ks.NewestHead()) != [2]uint64{2, 7} {
		t.Error("the keystore has another master key or head")
	}
	tags := must(ks.Tags(segment(0xab), 3))
	if got := hex.EncodeToString(tagsOf(tags)[2][:]); got != "f3ab5c603a41ea21b0bfdaa4f3ab9b1a" {
		t.Errorf("the stored α and pad give the tag %s", got)
	}
	exported := must(os.ReadFile("testdata/format1.audit"))
	wantTags(t, must(ImportAuditOnly(filepath.Join(t.TempDir(), "exported"), bytes.NewReader(exported))), segment(0xab), tags)

	if got, err := Unwrap(must(os.ReadFile("testdata/format1.wrapped")), composed); got != testMaster {
		t.Errorf("the wrapped key does not open: %v", err)
	}
	if got := testMaster.RecoveryKey(); got != "PORFS-RK1-000G40R-40M30E2-09185GR-38E1W81-24GK2GA-HC5RR34-D1P70X3-RFNVFQ9" {
		t.Errorf("the recovery key is %s", got)
	}
}
