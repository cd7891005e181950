package audit

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// keysIn gives a world a keystore in a folder that the test knows.
func keysIn(dir string) func(*world) {
	return func(w *world) {
		keys, err := keystore.Create(dir, w.master, keystore.TagsRandom)
		must(w.t, err)
		w.opts.Keys = keys
		w.opts.Segments = segment.NewClient(w.newPool(), w.opts.Anchor.Config().Layout, keys, segment.Options{})
		w.t.Cleanup(w.opts.Segments.Close)
	}
}

func padPath(dir string, e segment.Entry) string {
	return filepath.Join(dir, "pads", hex.EncodeToString(e.ID[:1]), hex.EncodeToString(e.ID[:]))
}

func TestCorruptPadsAreRefusedUntilRebuilt(t *testing.T) {
	type victim struct {
		*world
		segment.Entry
		path         string
		sound, other []byte // its pad file, and that of another segment
	}
	write := func(v victim, data []byte) error { return os.WriteFile(v.path, data, 0o600) }
	for name, corrupt := range map[string]func(victim) error{
		"empty":     func(v victim) error { return write(v, nil) },
		"truncated": func(v victim) error { return write(v, v.sound[:len(v.sound)-16]) },
		"extended":  func(v victim) error { return write(v, append(v.sound, 0)) },
		"flipped":   func(v victim) error { v.sound[100] ^= 1; return write(v, v.sound) },
		"version":   func(v victim) error { v.sound[8] ^= 2; return write(v, v.sound) },
		"swapped":   func(v victim) error { return write(v, v.other) },
		"wrong length": func(v victim) error {
			tags, err := v.opts.Keys.Tags(v.ID[:], v.N())
			must(v.t, err)
			tags.Pads = tags.Pads[1:]
			return v.opts.Keys.ReplaceTags(v.ID[:], tags)
		},
		"of another keystore": func(v victim) error {
			dir := filepath.Join(v.t.TempDir(), "keys")
			keys, err := keystore.Create(dir, v.master, keystore.TagsRandom)
			must(v.t, err)
			_, err = keys.NewTags(v.ID[:], v.N())
			return errors.Join(err, os.Rename(padPath(dir, v.Entry), v.path))
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "keys")
			w := newWorld(t, 1, keysIn(dir))
			w.addMany(2, 50_000)
			v := victim{world: w, Entry: w.entries[1], path: padPath(dir, w.entries[1])}
			var err error
			v.sound, err = os.ReadFile(v.path)
			must(t, err)
			v.other, err = os.ReadFile(padPath(dir, w.entries[0]))
			must(t, err)
			must(t, corrupt(v))

			var out bytes.Buffer
			_, err = w.ExportKey(&out)
			contains(t, err, v.ID.String(), "porfs key rebuild")
			_, err = w.WriteTickets(t.Context(), &out, TicketTerms{"linear-v2", 1, DefaultConfidence}, nil)
			contains(t, err, v.ID.String(), "porfs key rebuild")
			if out.Len() > 0 {
				t.Errorf("%d bytes were written", out.Len())
			}

			if rebuilt, err := w.RebuildKey(t.Context(), false, nil); err != nil || rebuilt != 1 {
				t.Fatalf("rebuilt %d: %v", rebuilt, err)
			}
			s, err := w.outsideAuditor().Audit(t.Context(), Request{Full: true})
			w.expect(s, err, Healthy)
			if got, err := w.useTickets(w.tickets("linear-v1", 1), nil); err != nil || got.State != Healthy {
				t.Errorf("tickets: %+v, %v", got, err)
			}
		})
	}
}

func TestMissingPadsStopAKeyButNotTickets(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", 50_000)
	w.newKeys(keystore.TagsRandom)
	w.reopen()
	_, err := w.ExportKey(new(bytes.Buffer))
	contains(t, err, e.ID.String(), "porfs key rebuild")
	if got, err := w.useTickets(w.tickets("linear-v1", 1), nil); err != nil || got.State != Healthy {
		t.Errorf("tickets: %+v, %v", got, err)
	}
}
