package fs

import (
	"context"
	"strings"
	"testing"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// rotate changes the key, and gives the new one to all machines that ask.
func (s *session) rotate(w *world) {
	s.t.Helper()
	key, err := s.state.NextKey("")
	must(s.t, err)
	s.change(Change{Key: &key})
	w.secret = key.RecoveryKey()
}

// openedBy returns the objects that an old key and an old configuration open.
func (w *world) openedBy(old keystore.MasterKey, config anchor.Config) (names []string) {
	for place, b := range w.buckets {
		a := anchor.New(backend.NewPool(backend.NewMember("", b)), old, config)
		listing, err := a.ListHeads(w.t.Context(), anchor.Number{})
		must(w.t, err)
		for _, n := range listing.Numbers() {
			if copies, _ := a.ReadPlace(w.t.Context(), listing.Places(n)[0], true); len(copies) > 0 {
				names = append(names, "head "+n.String())
			}
		}
		sealed, err := anchor.ReadConfig(w.t.Context(), b)
		must(w.t, err)
		if _, _, err := sealed.Open(old); err == nil {
			names = append(names, "config")
		}
		for name := range w.objects(place, segment.Prefix) {
			if segment.IsPieceOf(old, name) {
				names = append(names, name)
			}
		}
	}
	return names
}

func TestOldKeyOpensNothingAfterRotationAndGC(t *testing.T) {
	for _, tags := range []keystore.TagMode{keystore.TagsRandom, keystore.TagsDerived} {
		t.Run(string(tags), func(t *testing.T) {
			w := newWorld(t, 1, InitOptions{Tags: tags})
			s, files := w.machine().stocked()
			_, err := s.CreateSnapshot(t.Context(), "before")
			must(t, err)
			s.remove("f0")
			old, config := s.stores.Master(), s.state.Config()
			s.rotate(w)
			if len(w.openedBy(old, config)) == 0 {
				t.Fatal("before gc, the old key should open the garbage")
			}
			wantChange := func(stage string) {
				t.Helper()
				status := s.audited()
				if status.State != audit.Healthy || (status.Change == nil) != (stage == "") || stage != "" && status.Change.Stage != stage {
					t.Fatalf("the state is %v, with the change %+v", status.State, status.Change)
				}
			}
			wantChange("collecting")
			s.gc(GCOptions{})
			wantChange("")
			if names := w.openedBy(old, config); len(names) > 0 {
				t.Errorf("the old key opens %v", names)
			}
			w.wantRecovered(files.without("f0"))
			w.machine().wantSnapshot("before", files)
			w.secret = old.RecoveryKey()
			_ = w.machine().refuses(Options{Mode: Follow}, "from before the volume's key was changed")
		})
	}
}

// audited runs a round over all segments.
func (s *session) audited() *audit.Status {
	s.t.Helper()
	auditor, err := audit.OpenVolume(s.Volume, audit.Options{})
	must(s.t, err)
	defer auditor.Close()
	status, err := auditor.Audit(context.Background(), audit.Request{})
	must(s.t, err)
	return status
}

func (m *machine) wantSnapshot(name string, files content) {
	m.t.Helper()
	m.open(Options{Mode: Follow}).openSnapshot(name).want(files).close()
}

func TestMachineThatMissedARotation(t *testing.T) {
	w := smallWorld(t)
	stale, other := w.machine(), w.machine()
	s, files := stale.stocked()
	other.open(Options{Mode: Write, Takeover: true}).rotate(w)

	// To its key, the new heads look damaged. They are no branch that it may drop.
	_, err := s.standing.Survey(t.Context())
	wantIs(t, err, anchor.ErrKeyChanged)
	must(t, s.WriteFile("late", nil))
	wantError(t, s.Sync(t.Context()), "")
	s.crash()

	wantIs(t, stale.refuses(Options{Mode: Follow}, "needs the new passphrase", w.locs[0].Name()), anchor.ErrKeyChanged)
	state, err := stale.find()
	must(t, err)
	wantIs(t, state.Refresh(t.Context(), nil), anchor.ErrKeyChanged)
	must(t, state.Refresh(t.Context(), stale.giveSecret))
	stale.open(Options{Mode: Follow}).want(files)
}

func TestRevokedKeyNeverComesBack(t *testing.T) {
	w := smallWorld(t)
	first, second := w.machine(), w.machine()
	s, files := first.stocked()
	revoked, err := s.state.NextKey("")
	must(t, err)
	first.hook(func(op fault.Op) error {
		if op.Kind == fault.Put && strings.HasPrefix(op.Name, segment.Prefix) {
			return errRefused
		}
		return nil
	})
	_, err = s.tryChange(Change{Key: &revoked})
	wantError(t, err, "the change is not finished")
	first.hook(nil)
	s.close()
	w.secret = revoked.RecoveryKey()

	s = second.write()
	s.change(Change{})
	s.rotate(w)
	s.gc(GCOptions{})
	s.close()

	// The first machine still takes its rotation for unfinished.
	state, err := first.find()
	must(t, err)
	key, err := state.NextKey("")
	must(t, err)
	s = first.open(Options{Mode: Write, NewSecret: first.giveSecret})
	_, err = s.tryChange(Change{Key: &key})
	wantError(t, err, "not the one that this machine has drawn")
	w.wantRecovered(files)
}

func TestRotationEndsWithThePassphraseLastGiven(t *testing.T) {
	w := newWorld(t, 1, InitOptions{Passphrase: func() (string, error) { return "old", nil }})
	m := w.machine()
	s, files := m.stocked()
	key, err := s.state.NextKey("")
	must(t, err)
	_, err = s.tryChange(Change{Key: &key})
	wantError(t, err, "its new key needs one too")

	// The stores take the configuration, and the machine does not hear of that.
	m.hook(func(op fault.Op) error {
		if op.Kind == fault.Put && strings.HasPrefix(op.Name, "config") {
			return fault.After(errRefused)
		}
		return nil
	})
	_, err = s.tryChange(Change{Key: &key, Passphrase: "first try"})
	wantIs(t, err, errRefused)
	s.crash()
	m.hook(nil)
	state, err := m.find()
	must(t, err)
	key, err = state.NextKey("second try")
	must(t, err)
	m.write().change(Change{Key: &key, Passphrase: "second try"})
	w.secret = "second try"
	w.wantRecovered(files)
}
