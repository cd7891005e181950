package audit

import (
	"fmt"
	"slices"

	"github.com/porfs/porfs/audit/internal/health"
	"github.com/porfs/porfs/audit/internal/ledger"
)

func plural(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

// explain says what the state means, and what to do about it.
func (s *Status) explain(readOnly, needsListing bool) {
	repair := "Run 'porfs repair'"
	if readOnly {
		repair = "Run 'porfs repair' where the volume can be written"
	}
	failing := slices.IndexFunc(s.Stores, func(store StoreStatus) bool { return store.Problem != "" })
	switch {
	case s.State == Lost && !s.hasConcern(health.ConcernFork):
		s.explainLoss(repair)
	case s.State >= Degraded && s.hasConcern(health.ConcernFork): // a branch may hold what seems lost
		s.Meaning = "The stores hold a branch of the volume's history that this state does not build on. It may hold synced changes " +
			"that are nowhere else. Until it is dropped, no sync is acknowledged and no garbage is deleted."
		s.Action = "Run 'porfs history'. Copy out what you need with 'porfs restore --head HEAD', then run 'porfs history drop HEAD'."
	case s.hasConcern(health.ConcernFull):
		s.Meaning = "The store is full. A new machine would not get the latest changes."
		if !s.hasConcern(health.ConcernUploads) {
			s.Meaning = "One of the stores is full. What it could not take survives fewer failures."
		}
		s.Action = "Make room there, or delete files or snapshots and run 'porfs gc --grace 0'."
		if s.State == Degraded {
			s.Action += " Then run 'porfs repair'."
		}
	case s.State == Degraded && s.Segments.Degraded == 0:
		s.Meaning = "Copies of the configuration or of the newest head are damaged. File data is not affected."
		s.Action = repair + "."
	case s.State == Degraded:
		s.Meaning = plural(s.Segments.Degraded, "segment is", "segments are") + " damaged. No byte is known to be lost: reads rebuild what they need from parity."
		s.Action = repair + ", unless a mount is auditing in the background and does so by itself."
	case s.State == Unproven && s.hasConcern(health.ConcernUploads) && failing < 0 && s.Standby:
		s.Meaning = "This standby could not take over from the writer."
		s.Action = "Fix what the reason below names."
	case s.State == Unproven && s.hasConcern(health.ConcernUploads) && failing < 0:
		s.Meaning = "This machine is not keeping the store up to date. A new machine would not get the latest changes."
		s.Action = "Fix what the reason below names, then run 'porfs sync'. If another writer has taken over, unmount."
	case s.State == Unproven && failing >= 0:
		s.Meaning = "A store could not be checked, so nothing is known of what it holds now. No damage has been seen."
		s.Action = "Check the network, the credentials and the store, then run 'porfs audit run'."
		if len(s.Stores) > 1 {
			s.Action += " If the store is gone for good, run 'porfs store replace'."
			if s.Format > 1 {
				s.Action += " To go on without it, run 'porfs store remove'."
			}
		}
	case s.State == Unproven && s.hasConcern(health.ConcernStores):
		s.Meaning = "It is not known whether a new machine could open the volume from these stores."
		s.Action = "Fix what the reason below names, then run 'porfs audit run'."
	case s.State == Unproven && len(s.Problems) > 0:
		s.Meaning = plural(s.Segments.Unproven-s.Untested-s.Overdue, "segment", "segments") + " could not be judged; the reasons are below."
		s.Action = "Run 'porfs audit run'."
	case s.State == Unproven && s.Overdue > 0:
		s.Meaning = plural(s.Overdue, "segment is", "segments are") + " overdue for a test. No damage has been seen."
		s.Action = "Run 'porfs audit run', or keep the volume mounted."
	case s.State == Unproven && s.Untested == 0 && needsListing:
		s.Meaning = "The stores have not been listed lately, or may have changed since. No damage has been seen."
		s.Action = "Wait for the mount to list them, or run 'porfs audit run'."
	case s.State == Unproven:
		s.Meaning = plural(s.Untested, "segment is", "segments are") + " waiting for a first test. No damage has been seen."
		s.Action = "Wait for the mount to test them, or run 'porfs audit run'."
	case s.Segments.Total() == 0:
		s.Meaning, s.Action = "The volume has no segments yet. What little it holds is in its head.", ""
	default:
		s.Meaning, s.Action = "Every segment passed a recent test of retrievability, and no damage was seen.", ""
	}
	if s.Lock != nil && (s.State == Lost || s.State == Unproven && s.hasConcern(health.ConcernStores)) {
		s.Action = "If the store's objects were deleted or overwritten, unmount and run 'porfs store rewind' before anything else. Otherwise: " + s.Action
	}
	if s.Action == "" && s.Lock != nil && s.Lock.Warning != "" {
		s.Action = "Run 'porfs lock' to extend the locks, or keep the volume mounted."
	}
	if s.Action == "" && s.Evidence.Guarantees[ledger.GuaranteeGCM.String()] > 0 {
		s.Action = "Pads are missing from this machine's keystore, so tests go by the GCM tags. 'porfs key rebuild' restores the unconditional guarantee."
	}
}

func (s *Status) hasConcern(kind string) bool {
	return slices.ContainsFunc(s.Concerns, func(c Concern) bool { return c.Kind == kind })
}

// explainLoss names all that keeps a lost segment needed, since repair can
// replace it only once nothing does.
func (s *Status) explainLoss(repair string) {
	s.Meaning = plural(s.Segments.Lost, "segment has", "segments have") + " more damage than parity can make up for."
	if s.Segments.Lost == 0 {
		s.Meaning = "Some data is in no segment."
	}
	if len(s.LostFiles)+len(s.LostSnapshots) == 0 {
		s.Action = repair + ": it rewrites all that can be saved."
		return
	}
	s.Meaning += " Reading the lost parts of what is listed below gives an I/O error; all other bytes still read."
	s.Action = "If the provider can bring the objects back, have it do so; in a bucket that keeps versions, 'porfs store rewind' can. " + repair + ", which also looks for other copies. If the loss remains:"
	if len(s.LostFiles) > 0 {
		s.Action += " Replace or delete the lost files; 'porfs restore' saves what is left of them."
	}
	if len(s.LostSnapshots) > 0 {
		s.Action += " Give up the snapshots with 'porfs snapshot delete'; 'porfs restore --snapshot' saves what is left of them."
	}
	s.Action += " Then run 'porfs repair' again."
}
