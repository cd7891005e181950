package fs

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/internal/atomicfile"
)

// What one process learns of the stores, the others on this machine must know
// too. These files are how they tell each other.
const (
	// seenFile, in the folder of the main database, is the head that it holds.
	seenFile = "head"
	// setbacksFile counts the times that a place's stores have come into doubt.
	setbacksFile = "setbacks"
)

// sawHead records the current head against rollbacks. A copy's heads say nothing of the original.
func (v *Volume) sawHead() error {
	if v.state.visiting() {
		return nil
	}
	head := v.current()
	if v.opts.Mode != Follow && head.Line != "" {
		_ = v.shareHead(head) // readers then go by an earlier one, and by the keystore's number
	}
	return v.keys.SawHead(head.Number)
}

func (v *Volume) shareHead(head journal.Head) error {
	name := v.disk.Path(seenFile)
	f, err := v.opts.disk.Create(name+".new", vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(f).Encode(head.Marshal()), f.Close()); err != nil {
		return err
	}
	return v.opts.disk.Rename(name+".new", name)
}

// sharedHead returns the head that the main database holds, or the zero Head.
func (v *Volume) sharedHead() (head journal.Head) {
	f, err := v.opts.disk.Open(v.state.path(localDir, seenFile))
	if err != nil {
		return head
	}
	defer f.Close()
	var stored anchor.Head
	if data, err := io.ReadAll(f); err == nil && json.Unmarshal(data, &stored) == nil {
		head, _ = journal.Parse(stored, v.client.Layout()) // it is not synced, so a power loss can spoil it
	}
	return head
}

// checkLine fails if the stores' newest head does not build on one that this
// machine has seen, unless they keep that as a branch, which the status then
// tells. The writer of the branch is refused all the same, so that it can choose.
func (v *Volume) checkLine(ctx context.Context, newest, seen journal.Head) error {
	if seen.Line == "" || newest.Abandons(seen) || newest.Number.Compare(seen.Number) < 0 {
		return nil
	}
	builds, known := newest.BuildsOn(seen)
	// One head tells less than all do, but a follower cannot read them all each time.
	if builds && (v.files != nil || newest.Number[1] <= seen.Number[1]+1) {
		return nil
	}
	survey, err := v.heads.Survey(ctx)
	if err != nil {
		return err
	}
	if chained, ok := survey.Lineage(newest, nil).BuildsOn(seen); ok {
		builds, known = chained, true
	}
	if !known {
		v.opts.Log.Debug().Stringer("head", seen.Number).Msg("too much has happened since to tell whether the volume builds on this head")
	}
	if builds || !known || seen.Writer != v.writerID && survey.Lineage(seen, nil).Main != nil {
		return nil
	}
	return forked(newest, seen)
}

// setbacksPath is of the place that the volume is open at.
func (v *Volume) setbacksPath() string {
	if v.state.visiting() {
		return filepath.Join(v.state.viewsPath(), setbacksFile)
	}
	return v.state.path(setbacksFile)
}

// sharedSetbacks returns 0 until there has been one.
func (v *Volume) sharedSetbacks() int {
	data, _ := os.ReadFile(v.setbacksPath())
	count, _ := strconv.Atoi(string(data))
	return count
}

// shareSetback outlasts the process, so that an auditor hears of it whenever one next runs.
func (v *Volume) shareSetback() error {
	return atomicfile.Write(v.setbacksPath(), strconv.AppendInt(nil, int64(v.sharedSetbacks())+1, 10))
}
