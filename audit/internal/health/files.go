package health

import (
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/audit/internal/schedule"
	"github.com/porfs/porfs/backend/segment"
)

const maxAtRisk = 1000

// A fileCache remembers which files damage affects, so that a status page that
// is reloaded does not walk the tree all the time.
type fileCache struct {
	mu                               sync.Mutex // held during a walk; guards all fields below
	key                              fileKey
	expires                          time.Time
	lostFiles, lostSnapshots, atRisk []string
}

// A fileKey changes whenever the damage may have.
type fileKey struct{ revision, lost, damaged int }

// fill adds to s the files that need lost bytes, and the other files that need
// damaged segments. revision is that of the ledger.
func (c *fileCache) fill(s *Assessment, volume Volume, revision int) (err error) {
	lost, damaged := map[segment.ID][]segment.Range{}, map[segment.ID][]segment.Range{}
	for _, p := range s.Problems {
		if p.Lost {
			lost[p.ID] = p.LostRanges
		}
		if p.Pieces != 0 {
			damaged[p.ID] = []segment.Range{{Len: p.Size}}
		}
	}
	if len(damaged) == 0 {
		return nil
	}
	key := fileKey{revision, len(lost), len(damaged)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if began := time.Now(); c.key != key || !began.Before(c.expires) {
		c.expires = time.Time{}
		if c.lostFiles, c.lostSnapshots, err = sortedUsers(volume, lost); err != nil {
			return err
		}
		if c.atRisk, _, err = sortedUsers(volume, damaged); err != nil {
			return err
		}
		c.atRisk = slices.DeleteFunc(c.atRisk, func(path string) bool {
			_, isLost := slices.BinarySearch(c.lostFiles, path)
			return isLost
		})
		c.key, c.expires = key, time.Now().Add(schedule.PauseFactor*time.Since(began))
	}
	s.LostFiles, s.LostSnapshots = union(s.LostFiles, c.lostFiles), union(s.LostSnapshots, c.lostSnapshots)
	s.AtRisk, s.AtRiskCount = slices.Clone(c.atRisk[:min(len(c.atRisk), maxAtRisk)]), len(c.atRisk)
	return nil
}

func union(a, b []string) []string {
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}

func sortedUsers(volume Volume, ranges map[segment.ID][]segment.Range) (files, snapshots []string, err error) {
	if len(ranges) > 0 {
		files, snapshots, err = volume.Users(ranges)
	}
	slices.Sort(files)
	slices.Sort(snapshots)
	return files, snapshots, err
}
