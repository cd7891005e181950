package report

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
)

var guaranteeTexts = map[string]string{
	"unconditional": "unconditional (random MSW tags)",
	"computational": "computational (derived MSW tags, or challenges from a seed)",
	"gcm":           "computational (GCM tags only, as pads are missing)",
}

// Status writes a volume's state, the evidence for it, and what to do.
func Status(w io.Writer, s *audit.Status) {
	Field(w, "state", s.State.String())
	Field(w, "meaning", s.Meaning)
	if s.Action != "" {
		Field(w, "action", s.Action)
	}
	for i, c := range s.Concerns {
		if !slices.ContainsFunc(s.Concerns[:i], func(earlier audit.Concern) bool { return earlier.Detail == c.Detail }) {
			Field(w, "reason", c.Detail)
		}
	}
	if s.Standby {
		Field(w, "role", "standby: this mount is read-only, and takes over when the writer stops")
	}
	if c := s.Change; c != nil {
		Field(w, "change", describeChange(c))
	}
	if s.Advice != "" {
		Field(w, "advice", s.Advice)
	}
	if s.LogicalBytes != nil {
		Field(w, "files", ui.Bytes(*s.LogicalBytes)+" in the whole volume, before deduplication and compression")
	}
	Field(w, "segments", fmt.Sprintf("%s; %s of data, %s in the stores", describeCounts(s.Segments), ui.Bytes(s.DataBytes), ui.Bytes(s.StoredBytes)))
	if e := s.Evidence; e.Weakest != nil {
		every := units.Duration(e.EverySeconds * float64(time.Second))
		Field(w, "tested", fmt.Sprintf("from %s to %s; a test counts for %v", localTime(e.Oldest), localTime(e.Newest), &every))
		Field(w, "evidence", ui.Count(e.Challenges, "challenge")+". "+describeTest(e.Weakest))
		for _, name := range slices.Sorted(maps.Keys(e.Guarantees)) {
			Field(w, "guarantee", guaranteeTexts[name]+" for "+ui.Count(e.Guarantees[name], "segment"))
		}
	}
	if s.Last != nil {
		Field(w, "cost", "latest round: "+describeCost(s.Last.Cost))
		Field(w, "so far", describeCost(s.Spent))
		if failure := s.Last.ProverFailure; failure != "" {
			Field(w, "prover", "the audit went direct: "+failure)
		}
	}
	if e := s.LastDamage; e != nil {
		Field(w, "damage", "last met "+localTime(e.Until)+": "+strings.Join(describeDamage(e), ", ")+"; see 'porfs audit log'")
	}
	if s.Scrub != nil && s.Scrub.EverySeconds > 0 {
		Field(w, "scrub", describeScrub(s.Scrub))
	}
	Field(w, "pending", describePending(s))
	Field(w, "storage", describeStorage(s))
	if s.Lock != nil {
		Field(w, "lock", describeLock(s.Lock))
	}
	Field(w, "stores", fmt.Sprintf("%d, of which %d can still be lost", len(s.Stores), s.SpareStores))
	fmt.Fprintln(w)
	storeTable(w, s.Stores)
	problemList(w, s.Problems, s.Segments.Degraded+s.Segments.Lost)
	list(w, "Lost files", s.LostFiles, len(s.LostFiles))
	list(w, "Snapshots with lost parts", s.LostSnapshots, len(s.LostSnapshots))
	list(w, "Files at risk, which still read", s.AtRisk[:min(len(s.AtRisk), maxShown)], s.AtRiskCount)
}

func describeStorage(s *audit.Status) string {
	if s.Format == 0 {
		return s.Storage
	} else if s.Dedup {
		return fmt.Sprintf("%s, in format %d, with deduplication", s.Storage, s.Format)
	}
	return fmt.Sprintf("%s, in format %d", s.Storage, s.Format)
}

func describeChange(c *audit.ChangeStatus) string {
	text := c.Description
	if c.DoneBytes < c.TotalBytes {
		text += fmt.Sprintf(": %d%% done, %s of %s", 100*c.DoneBytes/c.TotalBytes, ui.Bytes(c.DoneBytes), ui.Bytes(c.TotalBytes))
	}
	return fmt.Sprintf("%s. Unless it is running, '%s' finishes it.", text, c.Command)
}

func describeCounts(c audit.Counts) string {
	return fmt.Sprintf("%d healthy, %d unproven, %d degraded, %d lost", c.Healthy, c.Unproven, c.Degraded, c.Lost)
}

func describeTest(t *audit.Test) string {
	return fmt.Sprintf("In the weakest test (%s), %d of %d were answered correctly: success is at least %.4f with %s confidence, against a threshold of %.4f.",
		t.Method, t.Correct, t.Challenges, t.LowerBound, percent(t.Confidence), t.Threshold)
}

func describeCost(c audit.Cost) string {
	text := ui.Count(c.Requests(), "request") + ", " + ui.Bytes(c.BytesRead) + " read"
	if c.BytesWritten > 0 {
		text += ", " + ui.Bytes(c.BytesWritten) + " written"
	}
	if c.ProverResponses > 0 {
		text += ", " + ui.Bytes(c.ProverBytes) + " from the prover"
	}
	return text
}

func describeScrub(s *audit.ScrubStatus) string {
	every := units.Duration(s.EverySeconds * float64(time.Second))
	text := fmt.Sprintf("every record within %v; the pass since %s is about %.0f%% done", &every, localTime(s.Began), 100*s.Done)
	if !s.Finished.IsZero() {
		text += ", and the one before it is complete"
	}
	return text
}

func describePending(s *audit.Status) string {
	text := "nothing waits for upload"
	if s.PendingBytes > 0 || s.PendingChanges {
		text = ui.Bytes(s.PendingBytes) + " of data, and the latest changes, are not yet uploaded"
	}
	if s.PendingError != "" {
		text += ": " + s.PendingError
	}
	return text
}

func describeDamage(e *audit.Event) (parts []string) {
	if e.Damaged > 0 {
		parts = append(parts, ui.Count(e.Damaged, "segment")+" found damaged")
	}
	if repaired := ui.Count(e.Repaired, "segment") + " repaired"; e.Pieces > 0 {
		parts = append(parts, repaired+" with "+ui.Count(e.Pieces, "piece"))
	} else if e.Repaired > 0 { // from other copies, or by a rewrite
		parts = append(parts, repaired)
	}
	if e.Objects > 0 {
		parts = append(parts, ui.Count(e.Objects, "small object")+" repaired")
	}
	return parts
}

// Stores writes the condition of each store, and how many can still be lost.
func Stores(w io.Writer, stores []audit.StoreStatus, spare int) {
	storeTable(w, stores)
	fmt.Fprintf(w, "\nStores that can still be lost: %d\n", spare)
}

func storeTable(w io.Writer, stores []audit.StoreStatus) {
	rows := [][]any{{"#", "STORE", "CONDITION", "REQUESTS", "ERRORS", "DAMAGED", "REPAIRED"}}
	var remarks []string
	for slot, s := range stores {
		condition := "ok"
		switch {
		case s.Silent:
			condition = "no answer"
		case len(s.Faults) > 0:
			condition = "damaged"
		case s.Problem != "":
			condition = "not checked"
		}
		rows = append(rows, []any{slot, s.Name, condition, humanize.Comma(s.Requests), humanize.Comma(s.Errors), s.Damaged, s.Repaired})
		for _, remark := range append([]string{s.Problem}, s.Faults...) {
			if remark != "" {
				remarks = append(remarks, fmt.Sprintf("  store %d: %s", slot, ui.Text(remark)))
			}
		}
	}
	table(w, rows)
	if len(remarks) > 0 {
		fmt.Fprintf(w, "\n%s\n", strings.Join(remarks, "\n"))
	}
}

func problemList(w io.Writer, problems []audit.Problem, atLeast int) {
	var lines []string
	for _, p := range problems[:min(len(problems), maxShown)] {
		lines = append(lines, fmt.Sprintf("%v  %s, %s: %s", p.Segment, p.Kind, p.State, p.Detail))
	}
	list(w, "Segments", lines, max(len(problems), atLeast))
}
