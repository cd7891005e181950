package ui

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
)

const (
	// Work that is over sooner than this shows no progress.
	barDelay  = 300 * time.Millisecond
	lineDelay = 2 * time.Second
	// lineInterval is the time between lines, where there is no terminal.
	lineInterval = 5 * time.Second
)

// A Step says how far some work has got.
type Step struct {
	Stage string `json:"stage"`
	Done  int64  `json:"done"`
	Total int64  `json:"total"`
	Bytes bool   `json:"bytes,omitempty"` // or else a count
	// Note is shown once, on a line of its own.
	Note string `json:"note,omitempty"`
}

func (s Step) counts() string {
	if s.Bytes {
		return Bytes(s.Done) + " of " + Bytes(s.Total)
	}
	return fmt.Sprintf("%d of %d", s.Done, s.Total)
}

// Progress shows steps as a bar on a terminal, and as plain lines elsewhere.
// It is safe for concurrent use.
type Progress struct {
	out      io.Writer
	terminal bool

	mu    sync.Mutex // guards the fields below, and writes to out
	due   time.Time  // nothing is drawn before
	note  string
	stage string
	bars  *mpb.Progress
	bar   *mpb.Bar
}

// NewProgress returns a Progress, which must be closed before anything else is written.
func NewProgress(out io.Writer) *Progress {
	p := &Progress{out: out, terminal: IsTerminal(out), due: time.Now().Add(lineDelay)}
	if p.terminal {
		p.due = time.Now().Add(barDelay)
	}
	return p
}

// Show reports a step.
func (p *Progress) Show(s Step) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.Note != "" && s.Note != p.note {
		p.clear()
		p.note = s.Note
		fmt.Fprintln(p.out, Text(s.Note))
	}
	switch {
	case s.Total <= 0 || time.Now().Before(p.due):
	case p.terminal:
		p.draw(s)
	default:
		p.due = time.Now().Add(lineInterval)
		fmt.Fprintf(p.out, "%s: %s\n", Text(s.Stage), s.counts())
	}
}

func (p *Progress) draw(s Step) {
	if p.bar == nil || p.stage != s.Stage {
		p.clear()
		counts := decor.Any(func(now decor.Statistics) string {
			return Step{Done: now.Current, Total: now.Total, Bytes: s.Bytes}.counts()
		})
		p.stage, p.bars = s.Stage, mpb.New(mpb.WithOutput(p.out), mpb.WithWidth(40))
		p.bar = p.bars.AddBar(0, mpb.PrependDecorators(decor.Name(Text(s.Stage))), mpb.AppendDecorators(counts))
	}
	p.bar.SetTotal(s.Total, false)
	p.bar.SetCurrent(s.Done)
}

func (p *Progress) clear() {
	if p.bar != nil {
		p.bar.Abort(true)
		p.bars.Wait()
		p.bar = nil
	}
}

// Close takes the bar away.
func (p *Progress) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.clear()
}
