package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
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
		return out.print(plan, func() { report.Plan(os.Stdout, plan, layout, confidence) })
	}
	return cmd
}
