package s3

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/objname"
)

// A page may be short or empty and still continue, as among the delete markers
// of a versioned bucket. A listing gets sparePages of those, and one more page
// for every objectsPerPage that it delivers.
const (
	sparePages     = 1000
	objectsPerPage = 16
)

var errEndlessListing = errors.New("the server's listing does not end")

// List implements backend.Store. It passes over keys that no Put can have made,
// such as the folder markers of web consoles.
func (s *Store) List(ctx context.Context, prefix, after string, fn func(backend.Object) error) error {
	// MinIO refuses a start that lies outside the prefix.
	if !strings.HasPrefix(after, prefix) {
		if after > prefix {
			return ctx.Err()
		}
		after = ""
	}
	if !objname.ValidPrefix(prefix) {
		return ctx.Err()
	}
	l := lister{store: s, after: after, in: sdk.ListObjectsV2Input{Bucket: &s.bucket, Prefix: s.key(prefix)}}
	if after != "" {
		l.in.StartAfter = s.key(after)
	}
	for !l.done {
		page, err := l.next(ctx)
		if err != nil {
			return s.explain(ctx, "list objects", err)
		}
		for _, o := range page {
			if err := fn(o); err != nil {
				return err
			}
		}
	}
	return nil
}

type lister struct {
	store          *Store
	in             sdk.ListObjectsV2Input
	after          string
	lastKey        string
	pages, objects int
	done           bool
}

func (l *lister) next(ctx context.Context) ([]backend.Object, error) {
	l.pages++
	if l.pages > sparePages+l.objects/objectsPerPage {
		return nil, errEndlessListing
	}
	out, err := l.store.client.ListObjectsV2(ctx, &l.in)
	if err != nil {
		return nil, err
	}
	// The SDK reads an empty body, or any XML, as an empty listing.
	if out.IsTruncated == nil && out.Name == nil {
		return nil, errNotS3
	}
	token := aws.ToString(out.NextContinuationToken)
	l.done = !aws.ToBool(out.IsTruncated)
	if !l.done && (token == "" || token == aws.ToString(l.in.ContinuationToken)) {
		return nil, errEndlessListing
	}
	l.in.ContinuationToken = &token

	page := make([]backend.Object, 0, len(out.Contents))
	for _, c := range out.Contents {
		key, size := aws.ToString(c.Key), aws.ToInt64(c.Size)
		if key <= l.lastKey || !strings.HasPrefix(key, *l.in.Prefix) || size < 0 {
			return nil, fmt.Errorf("the server's listing has %.100q out of place", key)
		}
		l.lastKey = key
		if name := key[len(l.store.prefix):]; name > l.after && objname.Valid(name) {
			page = append(page, backend.Object{Name: name, Size: size, ModTime: aws.ToTime(c.LastModified)})
		}
	}
	l.objects += len(page)
	return page, nil
}
