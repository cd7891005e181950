package backend_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/internal/storetest"
)

var errSilent = errors.New("no answer")

func failing(err error) func(context.Context, fault.Op) error {
	return func(context.Context, fault.Op) error { return err }
}

func TestRetryConforms(t *testing.T) {
	storetest.Run(t, func(*testing.T) backend.Store { return backend.Retry(fault.Memory()) })
}

func TestRetryRepeatsLostAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		flaky := fault.New(fault.Memory())
		flaky.SetHook(func(_ context.Context, op fault.Op) error {
			return []error{nil, errSilent, fault.After(errSilent)}[op.N%3]
		})
		s := backend.Retry(flaky)
		storetest.Check(t, s.Create(t.Context(), "a", []byte("1")))
		storetest.Check(t, s.Put(t.Context(), "b", []byte("2")))
		storetest.Want(t, s, "a", []byte("1"))
		if got := storetest.Names(t, s, "", ""); !slices.Equal(got, []string{"a", "b"}) {
			t.Errorf("listed %q", got)
		}
		storetest.Check(t, s.Delete(t.Context(), "a"))
	})
}

func TestRetryGivesUp(t *testing.T) {
	for _, c := range []struct {
		err      error
		takes    time.Duration
		attempts int
	}{
		{errSilent, 0, 6},
		{errSilent, 6 * time.Second, 2},
		{backend.ErrNotFound, 0, 1},
		{backend.ErrExists, 0, 1},
		{backend.ErrDenied, 0, 1},
		{backend.ErrNoStore, 0, 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := fault.New(fault.Memory())
			s.SetHook(func(context.Context, fault.Op) error { time.Sleep(c.takes); return c.err })
			storetest.Is(t, backend.Retry(s).Put(t.Context(), "a", nil), c.err)
			if s.Ops() != c.attempts {
				t.Errorf("%v after %v: %d attempts, want %d", c.err, c.takes, s.Ops(), c.attempts)
			}
		})
	}
}

// listFunc is a store that can only list.
type listFunc struct {
	backend.Store
	list func(after string, deliver func(name string) error) error
}

func (l listFunc) List(_ context.Context, _, after string, fn func(backend.Object) error) error {
	return l.list(after, func(name string) error { return fn(backend.Object{Name: name}) })
}

func TestRetryResumesLongListings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var want []string
		for i := range 20_000 {
			want = append(want, fmt.Sprintf("%05d", i))
		}
		s := listFunc{list: func(after string, deliver func(string) error) error {
			next, _ := slices.BinarySearch(want, after+"\x00")
			for i, name := range want[next:] {
				if i == 1000 {
					return errSilent
				}
				storetest.Check(t, deliver(name))
			}
			return nil
		}}
		if got := storetest.Names(t, backend.Retry(s), "", ""); !slices.Equal(got, want) {
			t.Errorf("listed %d names, want each of %d once", len(got), len(want))
		}
	})
}

func TestRetryEndsHostileListings(t *testing.T) {
	for says, list := range map[string]func(string, func(string) error) error{
		"out of order":      func(_ string, deliver func(string) error) error { return errors.Join(deliver("p/b"), deliver("p/a")) },
		"lacks that prefix": func(_ string, deliver func(string) error) error { return deliver("q/\x1b[2J") },
		"no answer": func(after string, deliver func(string) error) error {
			return errors.Join(deliver("p/x"+after), errSilent)
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			err := backend.Retry(listFunc{list: list}).List(t.Context(), "p/", "", func(backend.Object) error { return nil })
			storetest.Says(t, err, says)
		})
	}
}
