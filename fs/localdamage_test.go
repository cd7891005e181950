package fs

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/rs/zerolog"
)

func TestRotIsNotTakenForATornWriteBesideEmptySectors(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.write()
	padded := "a header" + strings.Repeat("\x00", 2000) + "and some content"
	must(t, s.WriteFile("archive", []byte(padded)))
	must(t, s.WriteFile("later", []byte("intact")))
	s.crash()
	editSpool(t, m.disk, "some content", flipBit)
	m.write().wantLost(content{"archive": padded, "later": "intact"}, "archive")
}

func TestLogThatBreaksOffIsToldOf(t *testing.T) {
	for _, damaged := range []bool{false, true} {
		m := smallWorld(t).machine()
		s := m.write()
		want := content{"first": "1", "second": "2", "third": "3"}
		for _, name := range []string{"first", "second", "third"} {
			must(t, s.WriteFile(name, []byte(want[name])))
		}
		s.crash()
		if damaged {
			editLocal(t, m.disk, "log", "second", flipBit)
			want = want.without("second", "third")
		}
		var log bytes.Buffer
		m.open(Options{Mode: Write, Log: zerolog.New(zerolog.SyncWriter(&log))}).want(want).close()
		if strings.Contains(log.String(), "are gone") != damaged {
			t.Errorf("with damage %v, the log says: %s", damaged, &log)
		}
	}
}

// pendingInTheDatabase leaves a machine whose database alone knows of a file. It returns the folder of both.
func pendingInTheDatabase(t *testing.T) (*machine, string) {
	m := smallWorld(t).machine()
	s := m.write().put("uploaded", "safe")
	s.sync()
	s.put("pending file", "the only copy").crash()
	return m, s.local.Disk.Path("")
}

func TestDatabaseThatHasLostSyncedChangesIsRefused(t *testing.T) {
	for name, damage := range map[string]func(*machine, string){
		"a bit of its own log": func(m *machine, _ string) { editLocal(m.t, m.disk, "db", "pending file", flipBit) },
		"the whole of it":      func(m *machine, dir string) { must(m.t, m.disk.RemoveAll(dir+"/db")) },
	} {
		t.Run(name, func(t *testing.T) {
			m, dir := pendingInTheDatabase(t)
			damage(m, dir)
			for range 2 {
				_ = m.refuses(Options{Mode: Write}, "lost changes that were synced", "move "+dir+" away")
			}
			if !editSpool(t, m.disk, "the only copy", func(data []byte, _ int) []byte { return data }) {
				t.Error("the spool has been emptied")
			}
			must(t, m.disk.RemoveAll(dir))
			m.write().want(content{"uploaded": "safe"})
		})
	}
}

func TestDatabaseWithNothingPendingCanBeDeleted(t *testing.T) {
	m, dir := pendingInTheDatabase(t)
	m.write().close()
	must(t, m.disk.RemoveAll(dir+"/db"))
	m.write().want(content{"uploaded": "safe", "pending file": "the only copy"})
}

// Each opening writes a table, and a few of those are compacted before it returns.
func TestDamagedTableIsRefusedWithAdvice(t *testing.T) {
	for openings := range 4 {
		t.Run(fmt.Sprint(openings), func(t *testing.T) {
			m, dir := pendingInTheDatabase(t)
			for i := range 1 + openings {
				m.write().put(fmt.Sprint(i), "more").crash()
			}
			editLocal(t, m.disk, "db", "", func(data []byte, _ int) []byte {
				if bytes.HasSuffix(data, []byte(tableMagic)) {
					return flipBit(data, 10)
				}
				return data
			})
			_ = m.refuses(Options{Mode: Write}, "fails its checksum", "move "+dir+" away")
		})
	}
}

// tableMagic ends each of Pebble's tables.
const tableMagic = "\xf0\x9f\xaa\xb3\xf0\x9f\xaa\xb3"
