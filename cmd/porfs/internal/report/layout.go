// Package report writes the results of commands as text for people. It does not
// know how a result was obtained, the command line, or the exit codes.
package report

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

const (
	labelWidth = 9
	lineWidth  = 100
	// maxShown bounds the lists that JSON gives in full. Lost files are all shown.
	maxShown = 20
)

// Field writes a labelled paragraph, as zpool status does.
func Field(w io.Writer, label, text string) {
	line := fmt.Sprintf("%*s:", labelWidth, label)
	for word := range strings.SplitSeq(ui.Text(text), " ") {
		if len(line)+1+len(word) > lineWidth && len(line) > labelWidth+1 {
			fmt.Fprintln(w, line)
			line = strings.Repeat(" ", labelWidth+1)
		}
		line += " " + word
	}
	fmt.Fprintln(w, line)
}

func table(w io.Writer, rows [][]any) {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = ui.Text(fmt.Sprint(cell))
		}
		fmt.Fprintln(t, "  "+strings.Join(cells, "\t"))
	}
	_ = t.Flush() // like the other writes to a terminal
}

// list writes names under a title, and says how many of the total are left out.
func list(w io.Writer, title string, names []string, total int) {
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

func localTime(t time.Time) string { return t.Local().Format(time.DateTime) }

func percent(x float64) string { return strconv.FormatFloat(100*x, 'g', 10, 64) + "%" }
