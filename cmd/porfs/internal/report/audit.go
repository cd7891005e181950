package report

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// Round writes what the latest round of audits did, and then the status.
func Round(w io.Writer, s *audit.Status) {
	e := s.Last
	fmt.Fprintf(w, "%s; took %v.\n", describeRound(e), e.Until.Sub(e.Time).Round(time.Millisecond))
	for _, note := range e.Notes {
		fmt.Fprintln(w, "  "+ui.Text(note))
	}
	fmt.Fprintln(w)
	Status(w, s)
}

// AuditLog writes the history of audits and repairs.
func AuditLog(w io.Writer, events []audit.Event) {
	if len(events) == 0 {
		fmt.Fprintln(w, "Nothing has been audited yet.")
	}
	for _, e := range events {
		fmt.Fprintf(w, "%s  %-8s  %s: %s\n", localTime(e.Until), e.State, e.Kind, describeRound(&e))
		for _, note := range e.Notes {
			fmt.Fprintln(w, "    "+ui.Text(note))
		}
	}
}

func describeRound(e *audit.Event) string {
	return strings.Join(append([]string{ui.Count(e.Tested, "segment") + " tested"}, describeDamage(e)...), ", ") + "; " + describeCost(e.Cost)
}

// Tickets writes the result of an audit with tickets.
func Tickets(w io.Writer, r *audit.TicketResult) {
	Field(w, "state", r.State.String())
	if r.State == audit.Degraded {
		Field(w, "action", "Tell the volume's owner to run 'porfs audit run --full'. Tickets cannot tell whether data is lost.")
	}
	Field(w, "segments", describeCounts(r.Segments))
	if r.Weakest != nil {
		Field(w, "evidence", ui.Count(r.Challenges, "challenge")+". "+describeTest(r.Weakest))
	}
	Field(w, "cost", describeCost(r.Cost))
	left := "for " + ui.Count(r.Left, "more audit")
	if r.Left == 0 {
		left = "these were the last; ask the volume's owner for new ones"
	}
	Field(w, "tickets", left)
	for _, note := range r.Notes {
		Field(w, "note", note)
	}
	problemList(w, r.Problems, r.Segments.Total()-r.Segments.Healthy)
}
