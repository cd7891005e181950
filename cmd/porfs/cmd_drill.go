package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/drill"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

func newDrillCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drill [STORE]",
		Short: "Damage a scratch volume, and watch it being found and repaired",
		Long: `See porfs work, and check a provider. The drill makes a scratch volume of 32 MiB
in a new folder below STORE, or in a temporary one. It tries what the store
supports, then writes, audits, damages, detects, extracts and repairs. At the end
it removes what it made, and nothing else. It needs no FUSE and no passphrase.`,
		Example: "  porfs drill\n  porfs drill s3://photos --endpoint minio.example.com:9000",
		Args:    cobra.MaximumNArgs(1),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		temp, err := os.MkdirTemp("", "porfs-drill-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(temp)
		loc, err := g.parseStore(cmp.Or(optional(args, 0), temp))
		if err != nil {
			return err
		}
		var steps []drill.Step
		err = drill.Run(cmd.Context(), loc, filepath.Join(temp, "home"), func(step drill.Step) {
			steps = append(steps, step)
			if !out.json {
				report.Field(os.Stdout, step.Name, step.Result)
			}
		})
		where := "a temporary folder"
		if len(args) > 0 {
			where = loc.Name()
		}
		result := map[string]any{"store": loc.Name(), "passed": err == nil, "steps": steps}
		return cmp.Or(err, out.print(result, func() {
			if err == nil {
				fmt.Printf("\nThe drill passed on %s.\n", ui.Text(where))
			}
		}))
	}
	return cmd
}
