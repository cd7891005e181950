package fs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/space"
)

// A Role says how a head stands to the newest one that is authentic.
type Role string

// The roles of a head.
const (
	RoleCurrent    Role = "current"    // it is that head
	RoleEarlier    Role = "earlier"    // that head builds on it
	RoleSuperseded Role = "superseded" // it holds nothing acknowledged that is not in the others
	RoleBranch     Role = "branch"     // it may hold changes that are nowhere else
)

// A History is the heads that a volume's stores hold.
type History struct {
	Heads []KeptHead `json:"heads"` // the newest first
	// Branches names the newest head of each branch.
	Branches []string `json:"branches"`
	// Incomplete says why the stores may hold further heads.
	Incomplete string `json:"incomplete,omitempty"`
	// Unsynced are the folders in which this machine keeps changes that another
	// writer overtook before they were uploaded.
	Unsynced []string `json:"unsynced"`
}

// A KeptHead is one state of a volume that its stores still hold.
type KeptHead struct {
	Head   string    `json:"head"` // its name
	Time   time.Time `json:"time,omitzero"`
	Writer string    `json:"writer"`
	Role   Role      `json:"role"`
	Branch string    `json:"branch,omitempty"` // one of History.Branches
	Stores []int     `json:"stores"`           // that hold it
	// Readable says that its metadata was read, and that enough pieces are
	// listed of every segment that it needs. Problem says why not.
	Readable bool   `json:"readable"`
	Problem  string `json:"problem,omitempty"`
}

// withHistory surveys the stores without opening the volume, which a fork or a
// stray head may prevent.
func (s *State) withHistory(ctx context.Context, fn func(*Volume, *history.Survey, history.Lineage) error) (err error) {
	v := newVolume(ctx, s, Options{})
	defer func() { err = errors.Join(err, v.shut()) }()
	if err := v.openStores(ctx); err != nil {
		return err
	}
	if err := v.connect(ctx); err != nil {
		return err
	}
	survey, err := v.heads.Survey(ctx)
	if err != nil {
		return err
	}
	var newest journal.Head
	if found := survey.Newest(); found != nil {
		if newest, err = v.heads.Load(ctx, found); err != nil {
			return err
		}
	}
	return fn(v, survey, survey.Lineage(newest, nil))
}

// History reads every head in the stores, and their metadata. It changes nothing.
func (s *State) History(ctx context.Context) (History, error) {
	h := History{Heads: []KeptHead{}, Branches: []string{}, Unsynced: []string{}}
	aside, _ := os.ReadDir(s.path(asideDir)) // usually there is no such folder
	for _, e := range aside {
		h.Unsynced = append(h.Unsynced, s.path(asideDir, e.Name()))
	}
	err := s.withHistory(ctx, func(v *Volume, survey *history.Survey, lineage history.Lineage) error {
		roles, branches := map[*history.Head]Role{lineage.Main: RoleCurrent}, map[*history.Head]string{}
		for _, head := range lineage.Ancestors {
			roles[head] = RoleEarlier
		}
		for _, head := range lineage.Superseded {
			roles[head] = RoleSuperseded
		}
		for _, b := range lineage.Branches {
			h.Branches = append(h.Branches, survey.Name(b.Tip()))
			for _, head := range b.Heads {
				roles[head], branches[head] = RoleBranch, survey.Name(b.Tip())
			}
		}
		check, listErr := v.newHeadCheck(ctx)
		if err := errors.Join(survey.Incomplete(), listErr); err != nil {
			h.Incomplete, _, _ = strings.Cut(err.Error(), "\n")
		}
		for _, head := range survey.Heads {
			kept := KeptHead{Head: survey.Name(head), Time: head.Time, Writer: head.Writer, Role: roles[head], Branch: branches[head], Readable: true}
			for _, place := range head.Places {
				kept.Stores = append(kept.Stores, place.Slot)
			}
			if err := check.run(ctx, head); err != nil {
				kept.Readable, kept.Problem = false, err.Error()
			}
			if h.Heads = append(h.Heads, kept); kept.Role == RoleCurrent && !kept.Readable && ctx.Err() == nil {
				_ = v.shareSetback() // the status must not stay healthy, but the user has been told here
			}
		}
		return context.Cause(ctx)
	})
	return h, err
}

// A headCheck tells whether heads can be read. It reads each stream once.
type headCheck struct {
	v       *Volume
	pieces  map[segment.ID]int // that are listed
	streams map[segment.ID]streamCheck
}

type streamCheck struct {
	err error
	// short has the segments with too few pieces that the stream enters in the
	// catalog, and as false those that it takes out.
	short map[segment.ID]bool
}

// newHeadCheck returns a check even if some store cannot be listed.
func (v *Volume) newHeadCheck(ctx context.Context) (_ *headCheck, err error) {
	c := &headCheck{v, map[segment.ID]int{}, map[segment.ID]streamCheck{}}
	for slot := range v.client.Pool().Len() {
		err = errors.Join(err, v.client.List(ctx, slot, func(p segment.Piece) error {
			c.pieces[p.Segment]++
			return nil
		}))
	}
	return c, err
}

func (c *headCheck) run(ctx context.Context, found *history.Head) error {
	head, err := c.v.heads.Load(ctx, found)
	if err != nil {
		return err
	}
	short := map[segment.ID]bool{}
	for _, stream := range head.Streams() {
		checked := c.stream(ctx, stream)
		if checked.err != nil {
			return checked.err
		}
		for id, needed := range checked.short {
			if short[id] = true; !needed {
				delete(short, id)
			}
		}
	}
	if len(short) > 0 {
		return fmt.Errorf("too few pieces are left of %d of the segments that it needs", len(short))
	}
	return nil
}

func (c *headCheck) stream(ctx context.Context, stream journal.Stream) streamCheck {
	if len(stream.Segments) == 0 {
		return streamCheck{}
	}
	checked, ok := c.streams[stream.Segments[0].ID]
	if ok {
		return checked
	}
	checked.short = map[segment.ID]bool{}
	checked.err = journal.Read(ctx, c.v.client, stream)(func(key string, value []byte) error {
		if id, ok := space.CatalogID(key); ok && c.pieces[id] < c.v.client.Layout().Data {
			checked.short[id] = value != nil
		}
		return nil
	})
	c.streams[stream.Segments[0].ID] = checked
	return checked
}

// DropBranch gives up the branch that ends in a head, and returns how many heads
// it deleted. Garbage collection then frees the data that only they needed.
func (s *State) DropBranch(ctx context.Context, name string) (dropped int, err error) {
	err = s.withHistory(ctx, func(v *Volume, survey *history.Survey, lineage history.Lineage) error {
		if err := v.checkWhole(ctx); err != nil {
			return err
		} else if err := survey.Incomplete(); err != nil {
			return fmt.Errorf("dropping a branch needs every store: %w", err)
		}
		head, err := survey.Find(name)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(lineage.Branches, func(b history.Branch) bool { return slices.Contains(b.Heads, head) })
		if i < 0 {
			return fmt.Errorf("head %s is part of the volume's current history, and no branch; gc deletes such heads when their time has come", name)
		} else if tip := lineage.Branches[i].Tip(); tip != head {
			return fmt.Errorf("head %s is part of a branch that goes on to %s; name that head to drop it all", name, survey.Name(tip))
		}
		// The tip goes last, so that a call that is cut short can be repeated.
		for _, head := range slices.Backward(lineage.Branches[i].Heads) {
			if err := v.heads.Delete(ctx, head); err != nil {
				return err
			}
			dropped++
		}
		return nil
	})
	return dropped, err
}
