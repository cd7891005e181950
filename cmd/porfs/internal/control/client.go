package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// ErrGone means that the process no longer has the volume, or is about to close it.
var ErrGone = errors.New("the porfs process that had the volume has ended")

// A connection carries one request, and then replies until one is final.
type request struct {
	Version   int             `json:"version"`
	Operation string          `json:"operation"`
	Args      json.RawMessage `json:"args"`
}

type reply struct {
	Step   *ui.Step        `json:"step,omitempty"` // all other fields are final
	Result json.RawMessage `json:"result,omitempty"`
	Error  string          `json:"error,omitempty"`
	Gone   bool            `json:"gone,omitempty"`
}

func (r Record) dial() (conn net.Conn, err error) {
	err = r.registry.withAddress(r.Socket, func(address string) error {
		conn, err = net.Dial("unix", address)
		return err
	})
	return conn, err
}

// Alive reports whether the process is there.
func (r Record) Alive() bool {
	conn, err := r.dial()
	return err == nil && conn.Close() == nil
}

// Call has the process run an operation, and decodes its result. Ending ctx
// cancels the operation.
func (r Record) Call(ctx context.Context, operation string, args, result any, progress func(ui.Step)) error {
	data, err := json.Marshal(args)
	if err != nil {
		return err
	}
	conn, err := r.dial()
	if err != nil {
		return ErrGone
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	err = json.NewEncoder(conn).Encode(request{version, operation, data})
	for replies := json.NewDecoder(conn); err == nil; {
		var next reply
		switch err = replies.Decode(&next); {
		case err != nil:
		case next.Step != nil:
			progress(*next.Step)
		case next.Gone:
			return ErrGone
		case next.Error != "":
			return errors.New(next.Error)
		default:
			return json.Unmarshal(next.Result, result)
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%w (pid %d)", ErrGone, r.PID)
}
