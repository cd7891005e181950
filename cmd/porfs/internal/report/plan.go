package report

import (
	"fmt"
	"io"

	"github.com/dustin/go-humanize"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// Plan writes what keeping and auditing a volume would take.
func Plan(w io.Writer, p *audit.Plan, layout segment.Layout, confidence float64) {
	Field(w, "data", fmt.Sprintf("%s in %s", ui.Bytes(p.DataBytes), ui.Count(p.Segments, "segment")))
	Field(w, "stored", fmt.Sprintf("%s at %v parity, for %s a month", ui.Bytes(p.StoredBytes), layout, dollars(p.DollarsPerMonth)))
	Field(w, "code", fmt.Sprintf("k = %d, n = %d, distance %d: a segment can lose any %d records", p.K, p.N, p.Distance, p.Distance-1))
	Field(w, "keystore", ui.Bytes(p.KeystoreBytes)+" of pads, or none with --tags derived")

	fmt.Fprintf(w, "\nOne segment, at %s confidence:\n", percent(confidence))
	rows := [][]any{{"SCHEME", "RECORDS EACH", "THRESHOLD", "CHALLENGES", "RESPONSES"}}
	for _, s := range p.Schemes {
		rows = append(rows, []any{s.Name, s.Weight, fmt.Sprintf("%.4f", s.Threshold), s.Challenges, ui.Bytes(int64(s.ResponseBytes))})
	}
	table(w, rows)

	fmt.Fprintln(w, "\nThe whole volume, once:")
	rows = [][]any{{"AUDIT", "REQUESTS", "DOWNLOADED", "COST", "OF A DOWNLOAD"}}
	download := p.Audits[len(p.Audits)-1].Dollars
	for _, a := range p.Audits {
		share := "-"
		if download > 0 {
			share = fmt.Sprintf("%.2f%%", 100*a.Dollars/download)
		}
		rows = append(rows, []any{a.Name, humanize.Comma(a.Requests), ui.Bytes(a.Bytes), dollars(a.Dollars), share})
	}
	table(w, rows)
	fmt.Fprintln(w, "\nA prover's requests are counted; its machine is not.")
}

func dollars(x float64) string {
	if x < 1 {
		return fmt.Sprintf("$%.5f", x)
	}
	return fmt.Sprintf("$%.2f", x)
}
