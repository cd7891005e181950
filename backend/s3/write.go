package s3

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/objname"
)

// Put implements backend.Store, with one PUT.
func (s *Store) Put(ctx context.Context, name string, data []byte) error {
	if err := objname.Check(name); err != nil {
		return err
	}
	return s.explain(ctx, "write "+name, s.put(ctx, name, data, nil))
}

// Create implements backend.Store, with a GET and a conditional PUT.
func (s *Store) Create(ctx context.Context, name string, data []byte) error {
	if err := objname.Check(name); err != nil {
		return err
	}
	return s.explain(ctx, "write "+name, s.create(ctx, name, data))
}

func (s *Store) create(ctx context.Context, name string, data []byte) error {
	// Some servers accept the condition and ignore it. Always looking first
	// covers them without a probe, whose result could go stale.
	if err := s.compare(ctx, name, data); !errors.Is(err, backend.ErrNotFound) {
		return err
	}
	if s.noConditions.Load() {
		return s.put(ctx, name, data, nil)
	}
	err := s.put(ctx, name, data, aws.String("*"))
	switch r := refusalOf(err); {
	case r.status == http.StatusPreconditionFailed, r.status == http.StatusConflict:
		// The winner may be an earlier attempt of this very write, or not be
		// visible yet; then the refusal stands, as no answer.
		if held := s.compare(ctx, name, data); !errors.Is(held, backend.ErrNotFound) {
			return held
		}
	case r.status == http.StatusNotImplemented, r.code == "NotImplemented",
		r.status == http.StatusBadRequest && r.mentions("If-None-Match"):
		if err = s.put(ctx, name, data, nil); err == nil {
			s.noConditions.Store(true)
		}
	}
	return err
}

// compare returns nil if the object is data, and backend.ErrExists if it differs.
func (s *Store) compare(ctx context.Context, name string, data []byte) error {
	held := make([]byte, len(data)+1)
	n, err := s.read(ctx, name, nil, 0, held)
	if err == nil && !bytes.Equal(held[:n], data) {
		return backend.ErrExists
	}
	return err
}

func (s *Store) put(ctx context.Context, name string, data []byte, ifNoneMatch *string) (err error) {
	in := sdk.PutObjectInput{Bucket: &s.bucket, Key: s.key(name), IfNoneMatch: ifNoneMatch, ContentMD5: aws.String(contentMD5(data))}
	if in.ObjectLockMode, in.ObjectLockRetainUntilDate, err = s.lockOf(ctx); err != nil {
		return err
	}
	err = s.send(ctx, writes, func(ctx context.Context, signed func(*sdk.Options)) error {
		return s.writes.do(ctx, name, func() error {
			body := &detachableBody{r: bytes.NewReader(data)}
			defer body.detach()
			in.Body = body
			out, err := s.client.PutObject(ctx, &in, signed, unsignedPayload)
			if err == nil && out.ETag == nil {
				return errNotS3 // A captive portal's "200 OK" must not pass for a stored piece.
			}
			return err
		})
	})
	if in.ObjectLockMode != "" {
		return s.asLockError(err)
	}
	return err
}

// A detachableBody reads from the caller's buffer until it is detached. After an
// early answer or a cancellation, net/http may still read the body of a request
// that has returned.
type detachableBody struct {
	mu sync.Mutex
	r  *bytes.Reader // guarded by mu; nil once detached
}

func (b *detachableBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.r == nil {
		return 0, io.EOF
	}
	return b.r.Read(p)
}

// Seek lets the SDK find the length. It does so before it sends, and so needs no lock.
func (b *detachableBody) Seek(offset int64, whence int) (int64, error) {
	return b.r.Seek(offset, whence)
}

func (b *detachableBody) detach() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.r = nil
}
