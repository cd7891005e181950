// Package operation has the part of each command that needs an open volume, and
// runs it in the process that has the volume: a mount, another command, or else
// this one. It does not know the command line, or how results are printed.
//
// The name of an operation and the JSON of its arguments and result are the
// protocol of the control socket. Other versions of porfs rely on them.
package operation

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// A Progress function may be called from several goroutines.
type Progress = func(ui.Step)

// None stands for no arguments, or no result.
type None = struct{}

// An Operation is work on an open volume. Its arguments and its result must survive JSON.
type Operation[Args, Result any] struct {
	name string
	run  func(context.Context, *session.Session, Args, Progress) (Result, error)
	// acknowledges says that its success tells the user that all changes are in the stores.
	acknowledges bool
}

func (o Operation[Args, Result]) acknowledging() Operation[Args, Result] {
	o.acknowledges = true
	return o
}

// byName holds the operations that other processes can ask for. It is filled
// while the package is initialized, and only read afterwards.
var byName = map[string]func(context.Context, *session.Session, json.RawMessage, Progress) (any, error){}

func define[Args, Result any](name string, run func(context.Context, *session.Session, Args, Progress) (Result, error)) Operation[Args, Result] {
	byName[name] = func(ctx context.Context, s *session.Session, data json.RawMessage, show Progress) (any, error) {
		var args Args
		if err := json.Unmarshal(data, &args); err != nil {
			return nil, err
		}
		return run(ctx, s, args, show)
	}
	return Operation[Args, Result]{name: name, run: run}
}

// Handler returns a handler that runs other processes' requests in a session.
func Handler(s *session.Session) control.Handler {
	return func(ctx context.Context, name string, args json.RawMessage, show Progress) (result any, err error) {
		run, ok := byName[name]
		if !ok {
			return nil, fmt.Errorf("the volume is open in a version of porfs that cannot do %q; unmount it and mount it again", name)
		}
		err = s.Do(ctx, func(ctx context.Context) (err error) {
			result, err = run(ctx, s, args, show)
			return err
		})
		return result, err
	}
}
