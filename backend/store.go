// Package backend defines the Store that holds a volume's objects, and the
// wrappers that add retries and bookkeeping to one. It knows nothing of what
// the objects contain.
package backend

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"time"
)

// A Store holds named, immutable-once-written objects. Names are relative,
// slash-separated paths.
//
// A store is untrusted: it may answer with anything. An implementation bounds
// the time and memory that an answer can take, and its callers authenticate
// the bytes. No method uses a buffer after it has returned. All are safe for
// concurrent use.
type Store interface {
	// Put writes an object durably and atomically, replacing any of that name.
	Put(ctx context.Context, name string, data []byte) error

	// Create is Put, but fails with ErrExists if the name holds other bytes.
	// A store without conditional writes can only look before it writes, so
	// two racing calls may both succeed.
	Create(ctx context.Context, name string, data []byte) error

	// Read fills buf from the object, starting at off. It returns fewer bytes,
	// and no error, only if the object ends first.
	Read(ctx context.Context, name string, off int64, buf []byte) (int, error)

	// List calls fn, in ascending order of name, for each object whose name
	// starts with prefix and sorts later than after. It stops at fn's first
	// error and returns it.
	List(ctx context.Context, prefix, after string, fn func(Object) error) error

	// Delete removes objects. One that is already gone is no error.
	Delete(ctx context.Context, names ...string) error
}

// An Object is one entry of a listing.
type Object struct {
	Name    string
	Size    int64
	ModTime time.Time
}

// The answers that a store can give besides success. Only ErrNotFound is
// evidence of damage; any error that is not listed means that no answer came.
var (
	ErrNotFound = errors.New("no such object")
	ErrExists   = errors.New("object already exists")
	ErrDenied   = errors.New("access denied")
	ErrNoStore  = errors.New("no such bucket or directory")
	ErrFull     = errors.New("the store is full")
)

// ErrUnconfirmed is no answer either. It says that some nodes of a cluster lack an object, which may yet be there.
var ErrUnconfirmed = errors.New("it is not known whether the object is there")

// MarkPrefix begins the names of empty objects that test a store, and that anyone may delete.
const MarkPrefix = "mark-"

// NewMark draws such a name.
func NewMark() string { return MarkPrefix + strings.ToLower(rand.Text()) }
