package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"regexp"
	"strconv"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/objname"
)

// Read implements backend.Store, with one ranged GET.
func (s *Store) Read(ctx context.Context, name string, off int64, buf []byte) (int, error) {
	if err := objname.Check(name); err != nil {
		return 0, err
	}
	if len(buf) == 0 { // no range is empty
		_, err := s.Read(ctx, name, off, make([]byte, 1))
		return 0, err
	}
	n, err := s.read(ctx, name, nil, off, buf)
	return n, s.explain(ctx, "read "+name, err)
}

func (s *Store) read(ctx context.Context, name string, version *string, off int64, buf []byte) (n int, err error) {
	if off < 0 || off > math.MaxInt64-int64(len(buf)) {
		return 0, fmt.Errorf("offset %d is out of range", off)
	}
	if s.cluster == nil {
		return s.readAt(ctx, nil, name, version, off, buf)
	}
	// A body that breaks off is read again from its start, as another node may have another version.
	err = s.cluster.find(ctx, reads, name, func(ctx context.Context, at *node) (err error) {
		n, err = s.readAt(ctx, at, name, version, off, buf)
		return err
	})
	return n, err
}

func (s *Store) readAt(ctx context.Context, at *node, name string, version *string, off int64, buf []byte) (int, error) {
	out, err := s.get(ctx, at, name, version, off, len(buf))
	if err != nil {
		switch r := refusalOf(err); {
		case r.status == http.StatusRequestedRangeNotSatisfiable:
			return 0, nil
		// A bare 404 may come from a proxy that has lost its server.
		case r.status == http.StatusNotFound && (r.code == "NoSuchKey" || r.code == "NoSuchVersion"):
			return 0, backend.ErrNotFound
		}
		return 0, err
	}
	defer out.Body.Close()
	n, err := bodyLength(out, off, int64(len(buf)))
	if err != nil {
		return 0, err
	}
	if _, err := io.ReadFull(out.Body, buf[:n]); err != nil {
		return 0, err
	}
	return int(n), nil
}

func (s *Store) get(ctx context.Context, at *node, name string, version *string, off int64, size int) (out *sdk.GetObjectOutput, err error) {
	in := &sdk.GetObjectInput{Bucket: &s.bucket, Key: s.key(name), VersionId: version, Range: aws.String(fmt.Sprintf("bytes=%d-%d", off, off+int64(size)-1))}
	err = s.sendTo(ctx, at, func(ctx context.Context, signed func(*sdk.Options)) error {
		out, err = s.client.GetObject(context.WithValue(ctx, objectSizeKey{}, size), in, signed)
		return err
	})
	return out, err
}

var contentRange = regexp.MustCompile(`^bytes (\d{1,18})-(\d{1,18})/(\d{1,18}|\*)$`)

// bodyLength returns how many bytes of an answer's body are the object's from off
// on. That is want, unless the headers say that the object ends first.
func bodyLength(out *sdk.GetObjectOutput, off, want int64) (int64, error) {
	length := int64(-1)
	if out.ContentLength != nil {
		length = *out.ContentLength
	}
	if out.ContentRange == nil {
		// This is the whole object, which is fair for a range from its start.
		switch {
		case out.ETag == nil:
			return 0, errNotS3
		case off > 0 && length != 0:
			return 0, errors.New("the server answered a range with the whole object")
		case length < 0:
			return want, nil
		}
		return min(want, length), nil
	}
	if m := contentRange.FindStringSubmatch(*out.ContentRange); m != nil {
		first, _ := strconv.ParseInt(m[1], 10, 64)
		last, _ := strconv.ParseInt(m[2], 10, 64)
		n := want
		if size, err := strconv.ParseInt(m[3], 10, 64); err == nil {
			n = min(want, size-off)
		}
		if n > 0 && first == off && last == off+n-1 && (length < 0 || length == n) {
			return n, nil
		}
	}
	return 0, fmt.Errorf("asked for %d bytes from %d, the server answered with range %q and length %d",
		want, off, clean(*out.ContentRange), length)
}
