package integration

import (
	"encoding/json"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

const recordBytes = 4128

// An auditReport is what audit status, audit run and repair print as JSON.
type auditReport struct {
	State     string
	Segments  map[string]int
	LostFiles []string `json:"lost_files"`
	AtRisk    []string `json:"files_at_risk"`
	Problems  []struct {
		Segment, Detail string
		Pieces          []int
	}
	Evidence struct{ Guarantees map[string]int }
	Last     struct {
		Tested, Damaged int
		Notes           []string
	} `json:"last_round"`
	Stores []struct {
		Name   string
		Silent bool
		Errors int
	}
	SpareStores int `json:"spare_stores"`
}

var stateCodes = map[string]int{"healthy": 0, "unproven": 3, "degraded": 4, "lost": 5}

// verdict runs a command that must report a state, and exit with its code.
func (m *machine) verdict(state string, args ...string) (r auditReport) {
	m.t.Helper()
	if code := m.report(&r, args...); r.State != state || code != stateCodes[state] {
		m.t.Fatalf("porfs %q: want %s, got exit code %d and %+v", args, state, code, r)
	}
	return r
}

func (m *machine) awaitState(state string) (r auditReport) {
	m.t.Helper()
	eventually(m.t, time.Minute, "the volume is "+state, func() bool {
		r = auditReport{}
		return m.report(&r, "audit", "status") == stateCodes[state] && r.State == state
	})
	return r
}

// alertedStates returns the states in the file that "--on-alert 'cat >> alerts'" writes.
func (m *machine) alertedStates() (states []string) {
	data, _ := os.ReadFile(m.path("alerts"))
	for d := json.NewDecoder(strings.NewReader(string(data))); ; {
		var alert auditReport
		if d.Decode(&alert) != nil {
			return states
		}
		states = append(states, alert.State)
	}
}

// fillVolume makes a volume with the file "big" and some small ones, and leaves it unmounted.
func (m *machine) fillVolume(s store, size int64) listing {
	m.t.Helper()
	mnt := m.mount(s.url, "--init", "--audit-every", "off")
	writeRandom(m.t, mnt.path("big"), 1, size)
	for i := range 20 {
		writeFile(m.t, mnt.path("small", strconv.Itoa(i)), randomBytes(int64(i), 3000*i))
	}
	tree := list(m.t, mnt.dir)
	mnt.umount()
	return tree
}

// A victim is a segment at 8+2, as its bucket shows it.
type victim struct {
	store    store
	id, base string
	perPiece int // records
}

// victims returns a store's segments, the largest first.
func (s store) victims() (all []victim) {
	for _, o := range s.List(storePrefix + "segments/") {
		if base, ok := strings.CutSuffix(o.Key, ".9"); ok {
			all = append(all, victim{s, base[strings.LastIndexByte(base, '/')+1:], base, int(o.Size / recordBytes)})
		}
	}
	slices.SortStableFunc(all, func(a, b victim) int { return b.perPiece - a.perPiece })
	return all
}

func (v victim) key(piece int) string { return v.base + "." + strconv.Itoa(piece) }

// edit lets change at the segment's records, and writes back the pieces that it has changed.
func (v victim) edit(change func(records [][]byte)) {
	var before []string
	var all []byte
	for piece := range 10 {
		data := v.store.Get(v.key(piece))
		before, all = append(before, string(data)), append(all, data...)
	}
	change(slices.Collect(slices.Chunk(all, recordBytes)))
	for piece, data := range slices.Collect(slices.Chunk(all, v.perPiece*recordBytes)) {
		if string(data) != before[piece] {
			v.store.Put(v.key(piece), data)
		}
	}
}

// spoil flips a bit in so many records, chosen at random.
func (v victim) spoil(count int) {
	v.edit(func(records [][]byte) {
		for _, i := range rand.Perm(len(records))[:count] {
			records[i][rand.IntN(4096)] ^= 1
		}
	})
}

// pieceDigests describes every piece in a store.
func (m *machine) pieceDigests(s store) map[string]string {
	all := map[string]string{}
	for _, o := range s.List(storePrefix + "segments/") {
		all[o.Key] = digest(m.t, strings.NewReader(string(s.Get(o.Key))))
	}
	return all
}

// wantPieces fails unless the store still has the pieces that it had.
func (m *machine) wantPieces(s store, want map[string]string) {
	m.t.Helper()
	got := m.pieceDigests(s)
	for key := range want {
		if got[key] != want[key] {
			m.t.Fatalf("%s is not what was first written", key)
		}
	}
}

func (m *machine) wantText(text string, parts ...string) {
	m.t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			m.t.Errorf("no %q in\n%s", part, tail(text, 6000))
		}
	}
}

// occupyPort returns a loopback address that is in use until release is called.
func (m *machine) occupyPort() (address string, release func()) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(m.t, err)
	release = func() { _ = listener.Close() }
	m.t.Cleanup(release)
	return listener.Addr().String(), release
}
