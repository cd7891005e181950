package fs

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/integration/testenv"
)

// segmentsInFile makes each file of a giant 1 GiB.
const segmentsInFile = 16

// A giant is a volume whose metadata, verdicts and listing are those of many full segments.
type giant struct {
	b       *testing.B
	program string
	dir     string
	url     string
	secret  string
	state   *State
	store   *phantomStore
	written []segment.ID // in order of address
}

func newGiant(b *testing.B, segments int) *giant {
	g := &giant{b: b, program: os.Getenv("PORFS_BINARY"), dir: b.TempDir()}
	if g.program == "" {
		g.program = filepath.Join(g.dir, "porfs")
		if out, err := exec.Command("go", "build", "-o", g.program, "../cmd/porfs").CombinedOutput(); err != nil {
			b.Fatalf("%v: %s", err, out)
		}
	}
	minio := testenv.StartMinIO(b)
	proxy, bucket := testenv.StartProxy(b, minio), minio.NewBucket(b)
	minio.Setenv(b)
	b.Setenv("AWS_ENDPOINT_URL", proxy.Endpoint)
	g.url = "s3://" + bucket.Name
	loc, err := location.Parse(g.url, proxy.Endpoint)
	must(b, err)
	g.state, err = Home{Dir: filepath.Join(g.dir, "first")}.Init(b.Context(), []location.Location{loc}, InitOptions{})
	must(b, err)
	v, err := Open(b.Context(), g.state, Options{Mode: Write})
	must(b, err)

	shape, err := v.stores.Client.Shapes().Info(segment.ID{}, v.stores.Client.Layout().Capacity(), 0)
	must(b, err)
	v.local.Spool.SkipTo(uint64(segments * shape.Size))
	must(b, v.WriteFile("real", []byte(noise(newRand(1), 1<<20, false))))
	must(b, v.Sync(b.Context()))
	genuine := g.audit(v)
	master, random := v.stores.Master(), rand.NewChaCha8([32]byte{})
	g.secret, g.written = master.RecoveryKey(), make([]segment.ID, segments)
	for i := range g.written {
		id := &g.written[i]
		_, _ = random.Read(id[:16])
		copy(id[16:], master.Derive("segment id", id[:16]))
	}
	g.fill(v, shape)
	g.store = &phantomStore{
		bucket: bucket, shape: shape, master: master,
		ids: slices.SortedFunc(slices.Values(g.written), segment.ID.Compare), deleted: make([]uint64, segments),
	}
	proxy.SetHook(g.store.serve)
	b.ReportMetric(float64(v.local.Head().Checkpoint.Size)/float64(segments), "metadata-B/segment")
	must(b, v.Close(b.Context()))
	g.forgeEvidence(genuine)
	return g
}

// audit returns a segment that it has tested.
func (g *giant) audit(v *Volume) (tested segment.ID) {
	auditor, err := audit.OpenVolume(v, audit.Options{})
	must(g.b, err)
	_, err = auditor.Audit(g.b.Context(), audit.Request{})
	must(g.b, err)
	must(g.b, auditor.Close())
	must(g.b, v.Segments(func(e segment.Entry) error {
		tested = e.ID
		return nil
	}))
	return tested
}

// fill gives the volume the rows that writing the phantoms would have, and a checkpoint of them.
func (g *giant) fill(v *Volume, shape segment.Info) {
	size, done := uint64(shape.Size), 0
	for ids := range slices.Chunk(g.written, 4096*segmentsInFile) {
		var changes []meta.Change
		for i, id := range ids {
			shape.ID = id
			changes = append(changes,
				space.CatalogChange(segment.Entry{Info: shape, Kind: segment.KindData, Sealed: time.Now()}),
				space.Run{Range: space.At(uint64(done+i)*size, size), Segment: id}.Change())
		}
		must(g.b, v.writer.Committer.Append(g.b.Context(), func(context.Context, meta.Reader, uint64) ([]meta.Change, error) { return changes, nil }))
		must(g.b, v.local.DB.Update(func(tx meta.Tx) error {
			t := tree.NewTx(tx, time.Now())
			for i := done; i < done+len(ids); i += segmentsInFile {
				n, err := t.Create(tree.Root, fmt.Sprint(i/segmentsInFile), tree.Spec{Mode: syscall.S_IFREG | 0o644})
				if err == nil {
					_, err = t.Write(n.Ino, 0, segmentsInFile*size, uint64(i)*size)
				}
				if err != nil {
					return err
				}
			}
			return nil
		}))
		done += len(ids)
	}
	must(g.b, v.writer.Committer.Checkpoint(g.b.Context(), nil))
}

// forgeEvidence gives each phantom an empty file of pads, and the verdict of a real segment.
// The times are spread over six days, so that a mount audits at its usual pace.
func (g *giant) forgeEvidence(genuine segment.ID) {
	name := filepath.Join(g.state.Dir(), "audit", "log")
	log, err := os.ReadFile(name)
	must(g.b, err)
	const verdictSize = 63
	entry, table := bytes.Clone(log[bytes.LastIndex(log, append([]byte("V"), genuine[:]...)):][:verdictSize]), crc32.MakeTable(crc32.Castagnoli)
	tested, dice := binary.LittleEndian.Uint64(entry[21:]), newRand(2)
	for _, id := range g.written {
		copy(entry[1:], id[:])
		binary.LittleEndian.PutUint64(entry[21:], tested-dice.Uint64N(uint64(6*24*time.Hour)))
		log = binary.LittleEndian.AppendUint32(log, verdictSize)
		log = append(binary.LittleEndian.AppendUint32(log, crc32.Checksum(entry, table)), entry...)
	}
	must(g.b, os.WriteFile(name, log, 0o600))

	var first string // of its folder, to which the others are links
	for _, id := range g.store.ids {
		pads := filepath.Join(g.state.Dir(), "keystore", "pads", id.String()[:2], id.String())
		if filepath.Dir(first) == filepath.Dir(pads) {
			must(g.b, os.Link(first, pads))
			continue
		}
		first = pads
		must(g.b, os.MkdirAll(filepath.Dir(pads), 0o700))
		must(g.b, os.WriteFile(pads, nil, 0o600))
	}
}

func (g *giant) command(machine string, args ...string) *exec.Cmd {
	cmd := exec.Command(g.program, append(args, "--home", filepath.Join(g.dir, machine))...)
	cmd.Env = append(os.Environ(), "GOGC=", "XDG_CACHE_HOME="+filepath.Join(g.dir, "cache"), "PORFS_PASSPHRASE="+g.secret)
	return cmd
}

// run returns a command's output and its time in seconds.
func (g *giant) run(machine string, args ...string) ([]byte, float64) {
	var stderr bytes.Buffer
	cmd, began := g.command(machine, args...), time.Now()
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		g.b.Fatalf("porfs %v: %v\n%s%s", args, err, out, &stderr)
	}
	return out, time.Since(began).Seconds()
}

func (g *giant) mountPoint() string { return filepath.Join(g.dir, "mnt") }

func (g *giant) mount(machine string) (seconds float64) {
	_, seconds = g.run(machine, "mount", g.url, g.mountPoint())
	g.b.Cleanup(func() { _ = g.command(machine, "umount", g.mountPoint()).Run() })
	return seconds
}

// status returns the median time of the command, once the mount has tested the real segments.
func (g *giant) status(segments int) float64 {
	for began := time.Now(); g.command("first", "audit", "status").Run() != nil; time.Sleep(time.Second) {
		if time.Since(began) > time.Minute {
			break
		}
	}
	return median(func() float64 {
		var status struct{ Segments struct{ Healthy int } }
		out, seconds := g.run("first", "audit", "status", "--json")
		if err := json.Unmarshal(out, &status); err != nil || status.Segments.Healthy < segments {
			g.b.Fatalf("%v: %s", err, out)
		}
		return seconds
	})
}

func median(measure func() float64) float64 {
	samples := []float64{measure(), measure(), measure(), measure(), measure()}
	slices.Sort(samples)
	return samples[len(samples)/2]
}

// peakMiB returns the most memory that the latest daemon has had.
func (g *giant) peakMiB() float64 {
	log, err := os.ReadFile(filepath.Join(g.state.Dir(), "logs", "mount.log"))
	must(g.b, err)
	var pid, kib int
	_, err = fmt.Sscanf(string(log[bytes.LastIndex(log, []byte(`"pid":`)):]), `"pid":%d`, &pid)
	must(g.b, err)
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(g.b, err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &kib)
	must(g.b, err)
	return float64(kib) / 1024
}

func (g *giant) sizeOf(folder string) (size int64) {
	must(g.b, filepath.Walk(filepath.Join(g.state.Dir(), folder), func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += info.Size()
		}
		return err
	}))
	return size
}

// BenchmarkHundredTiB runs the built binary on 1.6 million segments, or on a tenth with -short.
// A fifth of the files is deleted, which is more than one sweep takes.
//
//	go test ./fs -run '^$' -bench HundredTiB -benchtime 1x -timeout 1h
func BenchmarkHundredTiB(b *testing.B) {
	segments := 1_600_000
	if testing.Short() {
		segments /= 10
	}
	g := newGiant(b, segments)
	report := func(value float64, unit string) {
		b.ReportMetric(value, unit)
		b.Logf("%.2f %s", value, unit)
	}
	b.ReportMetric(0, "ns/op")
	g.mount("first")
	g.status(segments)
	report(median(func() float64 {
		g.run("first", "umount", g.mountPoint())
		return g.mount("first")
	}), "s/mount")
	report(g.status(segments), "s/status")
	g.run("first", "umount", g.mountPoint())
	report(g.status(segments), "s/unmounted-status")
	report(float64(g.sizeOf("local")+g.sizeOf("audit"))/float64(segments), "disk-B/segment")

	g.mount("first")
	var dead []segment.ID
	for file := 0; file < segments/segmentsInFile; file += 5 {
		must(b, os.Remove(filepath.Join(g.mountPoint(), fmt.Sprint(file))))
		dead = append(dead, g.written[file*segmentsInFile:][:segmentsInFile]...)
	}
	_, seconds := g.run("first", "gc", "--grace", "0")
	g.store.wantDeleted(b, dead)
	report(seconds, "s/gc")
	report(g.peakMiB(), "MiB-through-gc")
	_, seconds = g.run("first", "audit", "run", "--path", "/real")
	report(seconds, "s/audit-with-listing")
	report(g.peakMiB(), "MiB-through-audit")
	g.run("first", "umount", g.mountPoint())
	report(g.mount("second"), "s/first-mount")
}
