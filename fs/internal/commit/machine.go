package commit

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/spool"
	"github.com/porfs/porfs/fs/internal/upload"
)

// ErrSpoolGap is what the next sync says after a head has been made without some of its data.
var ErrSpoolGap = errors.New("data was missing from the spool or damaged there, and never reached the store; porfs audit run names the files")

// A state is one step of a commit. Recovery depends on their order: data,
// metadata, the head, the local record of that head, and only then the spool.
// docs/architecture.md draws them.
type state int

const (
	stateCut     state = iota // freeze the database, and find the data that it needs
	statePack                 // hand data to the uploads, until a segment is full
	stateStage                // see whether the uploads have passed an earlier cut
	stateUpload               // wait until all data is in the stores
	stateEdit                 // add the caller's changes to the shared tables
	stateJournal              // upload the metadata
	statePropose              // record locally that the head is about to be written
	statePublish              // write the head
	stateVerify               // make sure that a new machine would start from it
	stateApply                // move the database to it
	stateRelease              // empty the spool up to it
	stateDone
)

// A machine is one run through the states. A flush begins at stateCut, packing
// ahead there or at statePack, amending a head at stateJournal, and repeating one
// at statePropose. No state calls another, or starts a second machine.
// Committer.mu is held throughout.
type machine struct {
	*Committer
	edit Edit
	// onlyMetadata has a flush stop if data is pending, and otherwise use the reserve's room.
	onlyMetadata bool
	// onlyPack has it stop once its data is packed. Only stages then become heads.
	onlyPack bool
	// interruptible has it fail with errDeleted if much is deleted while it waits for uploads.
	interruptible bool

	cut      *stage        // that a flush is making a head of
	needed   *space.Set    // the addresses of that cut's new data
	unpacked []space.Range // what is left to pack
	finished bool          // the last, short segment of the cut has been begun
	entered  []meta.Change // what the heads of stages have placed since the cut; only for an edit

	draft draft
}

// A draft is the head that is being made.
type draft struct {
	stage   *stage // the machine's cut or an earlier one; nil if the current head is only amended or repeated
	changes []meta.Change
	head    journal.Head
	tail    journal.Tail
}

func (d *draft) cut() *metadb.Cut {
	if d.stage == nil {
		return nil
	}
	return d.stage.Cut
}

func (m *machine) run(ctx context.Context, s state) error {
	if err := m.fence.lease.offline(); err != nil {
		return err
	}
	if err := m.opts.Stores.Settle(ctx); err != nil {
		return err
	}
	defer m.close()
	if s == stateCut {
		var err error
		if s, err = m.takeCut(ctx); err != nil || s == stateDone {
			return m.monitor.NoteIfFull(err)
		}
	}
	// A full store ends the states that can wait for uploads, or for their memory.
	attempt, cancel := m.uploads.Attempt(ctx)
	defer cancel()
	sending := attempt
	if m.interruptible {
		sending = m.deletions.watch(attempt)
	}
	for s != stateDone {
		stepCtx := ctx
		if s <= stateUpload {
			stepCtx = sending
		} else if s < statePropose {
			stepCtx = attempt
		}
		next, err := m.step(stepCtx, s)
		if err != nil && s >= statePublish && s <= stateApply {
			m.abandon()
		}
		if err != nil {
			m.uploads.Distrust()
			return m.monitor.NoteIfFull(upload.Refusal(stepCtx, err))
		}
		s = next
	}
	return nil
}

// step does the work of a state after stateCut, and returns the next.
func (m *machine) step(ctx context.Context, s state) (state, error) {
	if m.draft.stage != nil {
		ctx = m.monitor.Meter(ctx)
	}
	switch s {
	case statePack:
		return m.pack(ctx)
	case stateStage:
		return m.takePassedStage(ctx)
	case stateUpload:
		return m.awaitUploads(ctx)
	case stateEdit:
		return stateJournal, m.runEdit(ctx)
	case stateJournal:
		return statePropose, m.writeMetadata(ctx)
	case statePropose:
		return statePublish, m.propose()
	case statePublish:
		return stateVerify, m.fence.write(ctx, m.draft.head)
	case stateVerify:
		return stateApply, m.fence.verify(ctx, m.draft.head)
	case stateApply:
		return stateRelease, m.apply()
	default:
		return m.release()
	}
}

func (m *machine) close() {
	m.dropDraft()
	if m.cut != nil {
		m.cut.Close()
	}
}

func (m *machine) dropDraft() {
	if s := m.draft.stage; s != nil && s != m.cut {
		s.Close()
	}
	m.draft = draft{}
}

func (m *machine) takeCut(ctx context.Context) (next state, err error) {
	if err := m.fence.lease.Err(); err != nil {
		return stateDone, err
	}
	if m.fence.rolledBack.Swap(false) {
		m.opts.Log.Warn().Msg("the store has lost this mount's latest head; all metadata is written again, and the next audit names what else is gone")
		m.needCheckpoint, m.lostMetadata = true, true
		m.fence.headInDoubt.Store(true)
	}
	m.deletions.reset()
	m.opts.Local.Spool.Rotate()
	if m.cut, err = takeStage(m.opts.Local.DB); err != nil {
		return stateDone, err
	}
	if !m.cut.Dirty && m.edit == nil && !m.needCheckpoint && !m.fence.headInDoubt.Load() {
		m.monitor.ClearFailure()
		return stateDone, m.opts.Local.Spool.Release(m.cut.written)
	}
	if m.needed, err = m.cut.newData(); err != nil {
		return stateDone, err
	}
	if m.onlyMetadata && m.needed.Overlaps(space.Range{Start: m.opts.Local.Head().Placed, End: space.Everything.End}) {
		return stateDone, nil
	}
	if err := m.makeRoom(ctx); err != nil {
		return stateDone, err
	}
	if inline, err := m.inline(); inline || err != nil {
		return stateEdit, err
	}
	return statePack, m.findUnpacked()
}

func (m *machine) findUnpacked() error {
	if rest := (space.Range{Start: m.packed.Load(), End: m.cut.written}); rest.Start < rest.End {
		m.unpacked = slices.Collect(m.needed.Within(rest))
	}
	m.finished = false
	return m.expect(m.cut)
}

func (m *machine) pack(ctx context.Context) (state, error) {
	switch {
	case len(m.unpacked) > 0:
		return stateStage, m.packSome(ctx)
	case m.cut == nil:
		return stateDone, nil
	case m.finished:
		return stateUpload, nil
	}
	m.packed.Store(max(m.packed.Load(), m.cut.written))
	if m.onlyPack {
		return stateDone, nil
	}
	m.finished = true
	return stateStage, m.uploads.Finish(ctx)
}

// A filler is the method Fill of an uploader.
type filler func(ctx context.Context, r space.Range, read func([]byte, uint64) error) (uint64, error)

// fill passes over the addresses that the spool does not hold.
func fill(ctx context.Context, add filler, from *spool.Spool, r space.Range) (uint64, error) {
	start, end := from.Held(r.Start, r.End)
	reached, err := add(ctx, space.Range{Start: start, End: end}, from.ReadAt)
	if errors.Is(err, spool.ErrDamaged) || errors.Is(err, spool.ErrAbsent) {
		err = nil // the spool no longer holds what was damaged
	}
	return reached, err
}

func (m *machine) packSome(ctx context.Context) (err error) {
	r := &m.unpacked[0]
	r.Start, err = fill(ctx, m.uploads.Fill, m.opts.Local.Spool, *r)
	m.packed.Store(r.Start)
	if r.Start == r.End {
		m.unpacked = m.unpacked[1:]
	}
	return err
}

// takePassedStage drafts a head of the stage that the uploads have passed, if
// any. That is older than the cut of a flush, since it ends earlier.
func (m *machine) takePassedStage(ctx context.Context) (state, error) {
	// A segment that is half filled would keep its memory from the head, and leave the line idle.
	if len(m.uploads.Unsent()) > 0 {
		return statePack, nil
	}
	s := m.stages.passed(m.uploads.Reached())
	if s == nil {
		return statePack, nil
	}
	m.draft.stage = s
	current := m.opts.Local.Head()
	// A cut lacks the segments that later heads have entered. So neither this
	// head nor the flush's may be a checkpoint.
	if m.needCheckpoint || len(current.Journal)+2 > journal.MaxEntries {
		m.dropDraft()
		return statePack, nil
	}
	// Only the flush mends links to damage.
	if doubt, err := m.uploads.Doubt(ctx); doubt != nil || err != nil {
		m.dropDraft()
		return statePack, err
	}
	// A flush passes over data that its own cut no longer needs.
	needed, err := s.newData()
	if err != nil || !m.uploads.Covers(needed, space.Range{Start: current.Placed, End: s.written}) {
		m.dropDraft()
		return statePack, err
	}
	m.draft.changes = m.uploads.Changes(s.written)
	return stateJournal, nil
}

func (m *machine) awaitUploads(ctx context.Context) (state, error) {
	changes, err := m.uploads.Drain(ctx)
	if err != nil {
		return stateDone, err
	}
	if doubt, err := m.uploads.Doubt(ctx); err != nil {
		return stateDone, err
	} else if doubt != nil { // the spool still has the bytes
		m.opts.Log.Warn().Err(doubt).Msg("this flush starts over, since data that it was to share is no longer known to be sound")
		if err := m.withdraw(ctx, 0); err != nil {
			return stateDone, err
		}
		return statePack, m.findUnpacked()
	}
	m.draft.changes = changes
	// The other files must still reach the stores, so the head is made all the same.
	if !m.uploads.Covers(m.needed, space.Range{Start: m.opts.Local.Head().Placed, End: m.cut.written}) {
		m.opts.Log.Error().Msg(ErrSpoolGap.Error())
		m.spoolGap.Store(true)
		m.opts.Standing.AddSetback()
	}
	return stateEdit, nil
}

func (m *machine) runEdit(ctx context.Context) error {
	m.draft.stage = m.cut
	if m.edit == nil {
		return nil
	}
	m.inlined = 0 // the edit may take such data out
	edited, err := m.edit(ctx, meta.NewPatch(m.cut, slices.Concat(m.entered, m.draft.changes)...), m.sequence+1)
	m.draft.changes = append(m.draft.changes, edited...)
	return err
}

// writeMetadata uploads what the draft's stage and changes add to the current
// head, as a journal entry or a checkpoint.
func (m *machine) writeMetadata(ctx context.Context) (err error) {
	d, local, client := &m.draft, m.opts.Local, m.opts.Stores.Client
	if err := cmp.Or(m.fence.lease.Err(), local.Spool.Check()); err != nil {
		return err
	}
	// Each attempt that fails halfway leaves a head behind.
	if len(local.Proposal().Abandoned) > 0 {
		if err := m.fence.check(ctx); err != nil {
			return err
		}
	}
	d.head = m.nextHead()
	if d.stage != nil {
		m.stages.dropUpTo(d.stage.written)
		d.head.Placed = max(d.head.Placed, d.stage.written)
	}
	// An amendment cannot be a checkpoint, and may make the journal a little too long.
	if d.stage == nil || !m.needCheckpoint && len(d.head.Journal) < journal.MaxEntries {
		d.tail, err = d.head.Append(ctx, client, m.opts.Now(), m.tail, m.inlineEntry(), d.writeChanges)
		return err
	}
	d.head.Journal = nil
	d.head.Checkpoint, err = journal.Write(ctx, client, m.opts.Now(), d.writeState)
	return err
}

// writeChanges gives a journal entry: what the stage has changed, and then the draft.
func (d *draft) writeChanges(write func(string, []byte) error) (err error) {
	if d.stage != nil {
		err = d.stage.Changes(meta.FirstShared, meta.End, write)
	}
	for _, c := range d.changes {
		if err == nil {
			err = write(c.Key, c.Value)
		}
	}
	return err
}

// writeState gives a checkpoint: each key once, as the draft's changes leave it.
func (d *draft) writeState(write func(string, []byte) error) error {
	changed := map[string][]byte{}
	for _, c := range d.changes {
		changed[c.Key] = c.Value
	}
	err := d.stage.Scan(meta.FirstShared, meta.End, func(key string, value []byte) error {
		if _, ok := changed[key]; ok {
			return nil
		}
		return write(key, value)
	})
	for _, key := range slices.Sorted(maps.Keys(changed)) {
		if err == nil && changed[key] != nil {
			err = write(key, changed[key])
		}
	}
	return err
}

func (m *machine) propose() error {
	if err := m.opts.Local.Propose(m.draft.head, m.draft.cut()); err != nil {
		return err
	}
	// Until it has been applied, the head may or may not be in the stores. The
	// next one would not build on it, and so needs a timeline of its own.
	m.fence.headInDoubt.Store(true)
	m.timeline = journal.NewTimeline()
	return nil
}

// abandon gives up a head that was proposed. Its changes stay in the database.
func (m *machine) abandon() {
	m.opts.Local.Abandon(m.draft.head.Digest())
	_ = m.opts.Local.SaveProposal() // without this record, a crash can only make the head look like a branch
}

func (m *machine) apply() error {
	d := &m.draft
	if err := m.opts.Local.Advance(d.head, d.sharedChanges(), d.cut()); err != nil {
		return err
	}
	m.opts.Local.ClearProposal()
	m.timeline = d.head.Timeline
	m.fence.headInDoubt.Store(false)
	if d.stage != nil && d.stage == m.cut {
		m.monitor.NoteRoom()
	}
	m.monitor.NoteHead()
	return nil
}

// release goes back to packing if the head was that of an earlier stage.
func (m *machine) release() (state, error) {
	d, local := m.draft, m.opts.Local
	if d.stage == nil {
		if len(d.changes) > 0 {
			m.tail = d.tail
			m.opts.OnHead()
		}
		return stateDone, local.RecordSeen()
	}
	m.uploads.Forget(d.head.Placed)
	m.packed.Store(max(m.packed.Load(), d.head.Placed))
	m.tail, m.needCheckpoint, m.lostMetadata = d.tail, false, false
	m.lastCut.Store(d.stage.taken)
	m.opts.OnHead()
	// Both are tried: a full disk fails the second, and the first makes room.
	err := errors.Join(local.Spool.Release(d.head.Placed), local.RecordSeen())
	if d.stage == m.cut {
		return stateDone, err
	}
	if m.edit != nil {
		m.entered = append(m.entered, d.changes...)
	}
	m.dropDraft()
	return statePack, err
}
