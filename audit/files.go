package audit

import (
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/segment"
)

const maxAtRisk = 1000

// A fileCache keeps a page that is reloaded from walking the tree all the time.
type fileCache struct {
	mu                     sync.Mutex
	key                    fileKey
	until                  time.Time
	lost, snapshots, risky []string
}

type fileKey struct{ revision, lost, damaged int }

// nameFiles fills in the files that need lost bytes, and the others that need
// damaged segments.
func (a *Auditor) nameFiles(s *Status) (err error) {
	if len(s.damaged) == 0 {
		return nil
	}
	c, key := &a.files, fileKey{lost: len(s.lost), damaged: len(s.damaged)}
	a.ledger.update(func(*summary) { key.revision = a.ledger.revision })
	c.mu.Lock()
	defer c.mu.Unlock()
	if began := time.Now(); c.key != key || !began.Before(c.until) {
		c.until = time.Time{}
		if c.lost, c.snapshots, err = a.users(s.lost); err != nil {
			return err
		}
		if c.risky, _, err = a.users(s.damaged); err != nil {
			return err
		}
		c.risky = slices.DeleteFunc(c.risky, func(path string) bool {
			_, lost := slices.BinarySearch(c.lost, path)
			return lost
		})
		c.key, c.until = key, time.Now().Add(restFactor*time.Since(began))
	}
	s.LostFiles, s.LostSnapshots = union(s.LostFiles, c.lost), union(s.LostSnapshots, c.snapshots)
	s.AtRisk, s.AtRiskCount = append(s.AtRisk, c.risky[:min(len(c.risky), maxAtRisk)]...), len(c.risky)
	return nil
}

func union(a, b []string) []string {
	all := append(a, b...)
	slices.Sort(all)
	return slices.Compact(all)
}

func (a *Auditor) users(ranges map[segment.ID][]segment.Range) (files, snapshots []string, err error) {
	if len(ranges) > 0 {
		files, snapshots, err = a.opts.Volume.Users(ranges)
	}
	slices.Sort(files)
	slices.Sort(snapshots)
	return files, snapshots, err
}
