package main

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

// maxShown bounds the lists that --json gives at length. Lost files are all shown.
const maxShown = 20

var guaranteeTexts = map[string]string{
	"unconditional": "unconditional (random MSW tags)",
	"computational": "computational (derived MSW tags, or challenges from a seed)",
	"gcm":           "computational (GCM tags only, as pads are missing)",
}

func printStatus(w io.Writer, s *audit.Status) {
	field(w, "state", s.State.String())
	field(w, "meaning", s.Meaning)
	if s.Action != "" {
		field(w, "action", s.Action)
	}
	for _, c := range s.Concerns {
		field(w, "reason", c.Detail)
	}
	field(w, "segments", fmt.Sprintf("%s; %s of data, %s in the stores", describeCounts(s.Segments), ui.Bytes(s.DataBytes), ui.Bytes(s.StoredBytes)))
	if e := s.Evidence; e.Weakest != nil {
		every := units.Duration(e.EverySeconds * float64(time.Second))
		field(w, "tested", fmt.Sprintf("from %s to %s; a test counts for %v", when(e.Oldest), when(e.Newest), &every))
		field(w, "evidence", ui.Count(e.Challenges, "challenge")+". "+describeTest(e.Weakest))
		for _, name := range slices.Sorted(maps.Keys(e.Guarantees)) {
			field(w, "guarantee", guaranteeTexts[name]+" for "+ui.Count(e.Guarantees[name], "segment"))
		}
	}
	if s.Last != nil {
		field(w, "cost", "latest round: "+describeCost(s.Last.Cost))
		field(w, "so far", describeCost(s.Spent))
		for _, note := range s.Last.Notes {
			if strings.HasPrefix(note, "the audit went direct") {
				field(w, "prover", note)
			}
		}
	}
	if e := s.LastDamage; e != nil {
		field(w, "damage", "last met "+when(e.Until)+": "+strings.Join(describeMending(e), ", ")+"; see 'porfs audit log'")
	}
	if s.Scrub != nil && s.Scrub.EverySeconds > 0 {
		field(w, "scrub", describeScrub(s.Scrub))
	}
	field(w, "pending", describePending(s))
	field(w, "stores", fmt.Sprintf("%d, of which %d can still be lost", len(s.Stores), s.SpareStores))
	fmt.Fprintln(w)
	printStores(w, s.Stores)
	printProblems(w, s.Problems, s.Segments.Degraded+s.Segments.Lost)
	printNames(w, "Lost files", s.LostFiles, len(s.LostFiles))
	printNames(w, "Snapshots with lost parts", s.LostSnapshots, len(s.LostSnapshots))
	printNames(w, "Files at risk, which still read", s.AtRisk[:min(len(s.AtRisk), maxShown)], s.AtRiskCount)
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
	text := fmt.Sprintf("every record within %v; the pass since %s is about %.0f%% done", &every, when(s.Began), 100*s.Done)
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

func describeMending(e *audit.Event) (parts []string) {
	if e.Damaged > 0 {
		parts = append(parts, ui.Count(e.Damaged, "segment")+" found damaged")
	}
	if e.Repaired+e.Pieces > 0 {
		parts = append(parts, ui.Count(e.Repaired, "segment")+" repaired with "+ui.Count(e.Pieces, "piece"))
	}
	if e.Objects > 0 {
		parts = append(parts, ui.Count(e.Objects, "small object")+" repaired")
	}
	return parts
}

func describeRound(e *audit.Event) string {
	return strings.Join(append([]string{ui.Count(e.Tested, "segment") + " tested"}, describeMending(e)...), ", ") + "; " + describeCost(e.Cost)
}

func printEvent(w io.Writer, e *audit.Event) {
	fmt.Fprintf(w, "%s; took %v.\n", describeRound(e), e.Until.Sub(e.Time).Round(time.Millisecond))
	for _, note := range e.Notes {
		fmt.Fprintln(w, "  "+ui.Text(note))
	}
	fmt.Fprintln(w)
}

func printStores(w io.Writer, stores []audit.StoreStatus) {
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
	if table(w, rows); len(remarks) > 0 {
		fmt.Fprintf(w, "\n%s\n", strings.Join(remarks, "\n"))
	}
}

func printProblems(w io.Writer, problems []audit.Problem, atLeast int) {
	var lines []string
	for _, p := range problems[:min(len(problems), maxShown)] {
		lines = append(lines, fmt.Sprintf("%v  %s, %s: %s", p.Segment, p.Kind, p.State, p.Detail))
	}
	printNames(w, "Segments", lines, max(len(problems), atLeast))
}

func printNames(w io.Writer, title string, names []string, total int) {
	if len(names) == 0 {
		return
	}
	fmt.Fprintf(w, "\n%s (%d):\n", title, total)
	for _, name := range names {
		fmt.Fprintln(w, "  "+ui.Text(name))
	}
	if total > len(names) {
		fmt.Fprintf(w, "  and %d more\n", total-len(names))
	}
}
