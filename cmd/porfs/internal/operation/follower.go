package operation

import (
	"context"
	"time"

	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// writerSilence is how long a reader waits for a writer that reports no progress. It can do without one.
const writerSilence = 5 * time.Second

var prepareFollower = define("prepare follower", func(ctx context.Context, s *session.Session, snapshot string, show Progress) (None, error) {
	defer WatchUploads(s.Volume, show)()
	if err := s.Volume.PrepareFollower(ctx, snapshot); err != nil {
		show(ui.Step{Note: "warning: " + err.Error()})
	}
	return None{}, nil
})

// PrepareFollower has this machine's writer, if it is running, call fs.Volume.PrepareFollower.
// Whatever becomes of that, a follower can then open by the stores alone.
func PrepareFollower(ctx context.Context, c Caller, t session.Target, snapshot string) {
	owner, ok := t.Owner()
	if !ok || !owner.Writer || t.Elsewhere() {
		return
	}
	bar := ui.NewProgress(c.Progress)
	defer bar.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(writerSilence, cancel)
	defer silence.Stop()
	_ = owner.Call(ctx, prepareFollower.name, snapshot, &None{}, func(step ui.Step) { // an older porfs refuses
		silence.Reset(writerSilence)
		bar.Show(step)
	})
}
