package web

import (
	_ "embed" // for the page
	"fmt"
	"html/template"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/porfs/porfs/audit"
)

const (
	maxRows  = 12   // of the history
	maxFiles = 1000 // of each list
)

//go:embed page.html
var pageSource string

var page = template.Must(template.New("page").Funcs(template.FuncMap{
	"text":    printable,
	"bytes":   func(n int64) string { return humanize.IBytes(uint64(n)) },
	"count":   humanize.Comma,
	"when":    when,
	"share":   func(x float64) string { return fmt.Sprintf("%.4f", x) },
	"percent": func(x float64) string { return strconv.FormatFloat(100*x, 'g', 10, 64) + "%" },
	"dollars": func(c audit.Cost) string { return fmt.Sprintf("$%.4f", c.Dollars(audit.StandardPrices())) },
	"first":   func(paths []string) []string { return paths[:min(len(paths), maxFiles)] },
}).Parse(pageSource))

// Report writes the status page as one HTML file that needs no other.
func Report(w io.Writer, a Auditor) error {
	s, err := a.Status()
	if err != nil {
		return err
	}
	return render(w, s, a.Log(), false)
}

func render(w io.Writer, s *audit.Status, history []audit.Event, live bool) error {
	recent := slices.Clone(history[max(0, len(history)-maxRows):])
	slices.Reverse(recent)
	return page.Execute(w, map[string]any{"S": s, "Live": live, "Policy": policy, "Chart": newChart(history), "Recent": recent})
}

// printable quotes text that holds what a reader could not see, or that would
// reorder what is around it.
func printable(s string) string {
	if !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(s)
	}
	return s
}

func when(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return t.Format("2006-01-02 15:04:05 MST")
}

// The plot's edges, in the units of the chart's view box.
const (
	plotLeft, plotRight = 50, 590
	plotTop, plotBottom = 12, 172
)

// A chart plots the weakest test of each round against its threshold.
type chart struct {
	From, To time.Time
	Points   []point
	Ticks    []tick
}

type point struct {
	X, Bound, Threshold float64
	Test                *audit.Test
}

type tick struct {
	Y     float64
	Label string
}

func newChart(history []audit.Event) *chart {
	history = slices.DeleteFunc(slices.Clone(history), func(e audit.Event) bool { return e.Weakest == nil })
	if len(history) == 0 {
		return nil
	}
	c := &chart{From: history[0].Until, To: history[len(history)-1].Until}
	least := 1.0
	for _, e := range history {
		least = min(least, e.Weakest.LowerBound, e.Weakest.Threshold)
	}
	least = max(0, math.Floor(least*5-0.1)/5)
	y := func(v float64) float64 { return math.Round(plotBottom - (v-least)/(1-least)*(plotBottom-plotTop)) }
	for i := range 5 {
		v := least + (1-least)*float64(i)/4
		c.Ticks = append(c.Ticks, tick{y(v), fmt.Sprintf("%.2f", v)})
	}
	for _, e := range history {
		along := 0.5
		if c.To.After(c.From) {
			along = min(1, max(0, float64(e.Until.Sub(c.From))/float64(c.To.Sub(c.From))))
		}
		x := math.Round(plotLeft + 10 + along*(plotRight-plotLeft-20))
		c.Points = append(c.Points, point{x, y(e.Weakest.LowerBound), y(e.Weakest.Threshold), e.Weakest})
	}
	return c
}
