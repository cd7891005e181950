package operation

import (
	"encoding/json"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/porfs/porfs/cmd/porfs/internal/units"
)

// A command must be able to talk to a mount that an earlier release serves, and the reverse.
func TestProtocolOfTheRelease(t *testing.T) {
	for _, name := range []string{
		"audit log", "audit report", "audit run", "audit status", "audit tickets", "check history", "gc",
		"key export", "key passphrase", "key rebuild", "repair", "snapshot create", "snapshot delete",
		"snapshot list", "store list", "store replace", "suspect", "sync",
	} {
		if byName[name] == nil {
			t.Errorf("%q is not among %q", name, slices.Sorted(maps.Keys(byName)))
		}
	}
	for want, value := range map[string]any{
		`{"Path":"/w==","Full":true,"NoRepair":false,"Confidence":0.5,"Prover":{"URL":"","Token":""}}`: AuditArgs{Path: []byte{0xff}, Full: true, Confidence: 0.5},

		`{"Grace":1000000000,"DryRun":true}`: GCArgs{units.Duration(time.Second), true},
		`{"Slot":1,"Address":"/b"}`:          ReplaceArgs{1, "/b"},
		`{"Path":"/a","Segments":2}`:         Export{"/a", 2},
		`{"stores":null,"spare_stores":1}`:   StoreList{SpareStores: 1},
	} {
		if got, err := json.Marshal(value); err != nil || string(got) != want {
			t.Errorf("%T is sent as %s, want %s (%v)", value, got, want, err)
		}
	}
}
