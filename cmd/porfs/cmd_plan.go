package main

import (
	"fmt"
	"io"
	"os"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
)

func newPlanCommand() *cobra.Command {
	var parity string
	var confidence float64
	prices := audit.StandardPrices()
	cmd := &cobra.Command{
		Use:   "plan SIZE",
		Short: "Work out what keeping and auditing a volume would take",
		Long: `Work out, for a volume of SIZE after compression, the code's distance, each
scheme's threshold and challenges, and the cost of an audit beside that of a
download. It touches no store. Prices are in dollars, by default S3 Standard's.`,
		Example: "  porfs plan 10TiB\n  porfs plan 500GB --parity 4+2 --confidence 0.999999 --price-egress 0.01",
		Args:    cobra.ExactArgs(1),
	}
	f := cmd.Flags()
	f.StringVar(&parity, "parity", segment.DefaultLayout(1).String(), "`pieces` of data and of parity in a segment")
	addConfidenceFlag(f, &confidence)
	f.Float64Var(&prices.GBMonth, "price-storage", prices.GBMonth, "`price` of keeping a GiB for a month")
	f.Float64Var(&prices.GBOut, "price-egress", prices.GBOut, "`price` of downloading a GiB")
	f.Float64Var(&prices.ThousandGets, "price-get", prices.ThousandGets, "`price` of 1,000 reads")
	f.Float64Var(&prices.ThousandPuts, "price-put", prices.ThousandPuts, "`price` of 1,000 writes or listings")
	out := addOutputFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		var size units.Size
		if err := size.Set(args[0]); err != nil {
			return usagef("SIZE: %w", err)
		}
		layout, err := segment.ParseLayout(parity)
		if err != nil {
			return usageError{err}
		}
		plan, err := audit.NewPlan(int64(size), layout, confidence, prices)
		if err != nil {
			return usageError{err}
		}
		return out.print(plan, func() { printPlan(os.Stdout, plan, layout, confidence) })
	}
	return cmd
}

func printPlan(w io.Writer, p *audit.Plan, layout segment.Layout, confidence float64) {
	field(w, "data", fmt.Sprintf("%s in %s", ui.Bytes(p.DataBytes), ui.Count(p.Segments, "segment")))
	field(w, "stored", fmt.Sprintf("%s at %v parity, for %s a month", ui.Bytes(p.StoredBytes), layout, dollars(p.DollarsPerMonth)))
	field(w, "code", fmt.Sprintf("k = %d, n = %d, distance %d: a segment can lose any %d records", p.K, p.N, p.Distance, p.Distance-1))
	field(w, "keystore", ui.Bytes(p.KeystoreBytes)+" of pads, or none with --tags derived")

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
