// Package location reads the address of a store, as a user types it, and opens
// the right adapter. It knows nothing of volumes, and holds no secret.
package location

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/dir"
	"github.com/porfs/porfs/backend/s3"
	"github.com/porfs/porfs/internal/atomicfile"
	"github.com/porfs/porfs/internal/hang"
)

const (
	maxAddress = 4096
	forms      = "a store is s3://bucket/prefix or a directory"
)

// A Location is the address of a store. Locations can be compared with ==.
type Location struct {
	dir string // absolute; empty for S3
	s3  s3.Config
}

var scheme = regexp.MustCompile(`^(?:([A-Za-z][A-Za-z0-9+.-]{0,15})://|[sS]3:)`)

// Parse reads a directory, or s3://bucket/prefix with the optional parameters
// addressing, endpoint, profile and region. An endpoint that s does not name is
// taken from defaultEndpoint or else, like the profile and the region, from the AWS
// environment variables, so that the result stands without them. The nodes of a
// cluster are named by repeating the parameter or, in all three places, with commas between them.
//
// Errors do not repeat s, which may hold a secret by mistake.
func Parse(s, defaultEndpoint string) (Location, error) {
	switch {
	case strings.TrimSpace(s) == "":
		return Location{}, errors.New("the store's address is empty; " + forms)
	case len(s) > maxAddress:
		return Location{}, fmt.Errorf("the store's address is longer than %d bytes", maxAddress)
	case !utf8.ValidString(s), strings.ContainsFunc(s, unicode.IsControl):
		return Location{}, errors.New("the store's address holds a control character, or is not UTF-8")
	}
	trimmed := strings.TrimSpace(s)
	switch m := scheme.FindStringSubmatch(trimmed); {
	case m == nil:
		return parseDir(s)
	case m[1] == "":
		return Location{}, errors.New("the store's address needs two slashes after s3:; " + forms)
	case strings.EqualFold(m[1], "s3"):
		c, err := parseS3(trimmed[len(m[0]):], defaultEndpoint)
		return Location{s3: c}, err
	case strings.HasPrefix(strings.ToLower(m[1]), "http"):
		return Location{}, errors.New("a server's URL is not a store's address; write s3://bucket/prefix?endpoint=URL")
	default:
		return Location{}, fmt.Errorf("the store's address has the unknown scheme %q; %s", m[1], forms)
	}
}

func parseDir(s string) (Location, error) {
	// A shell leaves the tilde in --flag=~/path.
	if rest, ok := strings.CutPrefix(s, "~/"); ok {
		home, err := os.UserHomeDir()
		if err != nil {
			return Location{}, fmt.Errorf("find the store's directory: %w", err)
		}
		s = filepath.Join(home, rest)
	}
	abs, err := filepath.Abs(s)
	if err != nil {
		return Location{}, fmt.Errorf("find the store's directory: %w", err)
	}
	return Location{dir: abs}, nil
}

// String returns the canonical address, which Parse reads back.
func (l Location) String() string { return l.Name() + query(l.s3) }

// Name returns the address without its parameters, for messages.
func (l Location) Name() string {
	if l.s3.Bucket == "" {
		return l.dir
	}
	return "s3://" + path.Join(l.s3.Bucket, l.s3.Prefix)
}

// Place returns the address without the parameters that say how to make
// requests and not where they go.
func (l Location) Place() string {
	l.s3.Addressing, l.s3.Profile, l.s3.Region = "", "", ""
	return l.String()
}

// SamePlace reports whether two addresses are known to lead to one store.
func (l Location) SamePlace(other Location) bool {
	if l.Place() == other.Place() || l.SharesEndpoint(other) {
		return true
	}
	mine, myErr := l.stat()
	theirs, theirErr := other.stat()
	return myErr == nil && theirErr == nil && os.SameFile(mine, theirs)
}

// SharesEndpoint reports whether two addresses name one bucket and prefix on a cluster,
// and have an endpoint in common. They then differ at most in which of its nodes they name.
func (l Location) SharesEndpoint(other Location) bool {
	mine, theirs := strings.Fields(l.s3.Endpoint), strings.Fields(other.s3.Endpoint)
	return l.Name() == other.Name() && len(mine)+len(theirs) > 2 &&
		slices.ContainsFunc(mine, func(endpoint string) bool { return slices.Contains(theirs, endpoint) })
}

func (l Location) stat() (fs.FileInfo, error) {
	if l.dir == "" {
		return nil, fs.ErrNotExist
	}
	return hang.Do(context.Background(), l.dir, func(*hang.Call) (fs.FileInfo, error) { return os.Stat(l.dir) })
}

// Dir returns the store's directory, if it is one.
func (l Location) Dir() (string, bool) { return l.dir, l.dir != "" }

// Sub returns the place below l that has the given relative name.
func (l Location) Sub(name string) Location {
	below := path.Clean("/" + name)[1:]
	if l.dir != "" {
		l.dir = filepath.Join(l.dir, below)
	} else {
		l.s3.Prefix = path.Join(l.s3.Prefix, below)
	}
	return l
}

// Open returns the store, with retries and bookkeeping. It makes no request.
func (l Location) Open(ctx context.Context) (*backend.Member, error) {
	var adapter backend.Store = dir.New(l.dir)
	if l.s3.Bucket != "" {
		var err error
		if adapter, err = s3.New(ctx, l.s3); err != nil {
			return nil, err
		}
	}
	m := backend.NewMember(l.Name(), adapter)
	m.Address, m.Cluster = l.Place(), len(strings.Fields(l.s3.Endpoint)) > 1
	if folder, ok := adapter.(*dir.Store); ok {
		// A folder that hangs has none, like one that is absent.
		m.Identity, _ = hang.Do(ctx, l.dir, func(*hang.Call) (string, error) { return folder.Identity("heads"), nil })
	}
	return m, nil
}

// Prepare makes a missing directory, for a new volume. It does nothing for S3:
// buckets are made by their owners, and the first request reports a missing one.
func (l Location) Prepare(ctx context.Context) error {
	if err := ctx.Err(); err != nil || l.dir == "" {
		return err
	}
	if err := hang.Run(ctx, l.dir, func(*hang.Call) error { return makeDir(l.dir) }); err != nil {
		return fmt.Errorf("create the store %s: %w", l.dir, err)
	}
	return nil
}

// makeDir is os.MkdirAll, made durable.
func makeDir(name string) error {
	if info, err := os.Stat(name); err == nil && !info.IsDir() {
		return errors.New("a file is in the way")
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeDir(filepath.Dir(name)); err != nil {
		return err
	}
	if err := os.MkdirAll(name, 0o700); err != nil {
		return err
	}
	// Not every parent can be read or synced, and the store is usable anyway.
	_ = atomicfile.SyncDir(filepath.Dir(name))
	return nil
}
