package s3

import (
	"context"
	"errors"
	"fmt"
	"slices"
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
//
// Some servers list in an order of their own, and one that is asked to start after
// a name then leaves out later names without a sign. So until a server has shown
// that it sorts, it is asked for all of a prefix, which is sorted here.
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
	if s.cluster != nil {
		return s.cluster.list(ctx, prefix, after, fn)
	}
	for {
		start := ""
		if s.order.Load() == orderSorted {
			start = after
		}
		p := s.newPager(prefix, start)
		first, err := p.next(ctx)
		// One page that is wanted whole is as cheap in any order.
		if err == nil && (!p.done || after != "" || !ascends("", first)) {
			err = s.learnOrder(ctx, prefix, first)
		}
		switch sorted := s.order.Load() == orderSorted; {
		case err != nil:
			return err
		case sorted && (start == after || p.done):
			return s.listSorted(ctx, p, first, after, fn)
		case !sorted && start == "":
			return s.listUnsorted(ctx, p, first, after, fn)
		}
		// The order has just become known, which happens at most twice.
	}
}

// listSorted delivers page, and then the rest of a listing as it arrives.
func (s *Store) listSorted(ctx context.Context, p *pager, page []backend.Object, after string, fn func(backend.Object) error) (err error) {
	for last := ""; ; {
		if !ascends(last, page) {
			s.order.Store(orderUnsorted)
			return s.explain(ctx, "list objects", objname.ErrOutOfOrder)
		}
		for _, o := range page {
			if last = o.Name; o.Name <= after {
				continue
			}
			if err := fn(o); err != nil {
				return err
			}
		}
		if p.done {
			return nil
		}
		if page, err = p.next(ctx); err != nil {
			return err
		}
	}
}

// ascends reports whether each name of a page sorts later than the one before it.
func ascends(last string, page []backend.Object) bool {
	return !slices.ContainsFunc(page, func(o backend.Object) bool {
		misplaced := o.Name <= last
		last = o.Name
		return misplaced
	})
}

// A pager gets the pages of one listing, in the server's order.
type pager struct {
	store          *Store
	node           *node // nil unless the store is a cluster
	prefix         string
	in             sdk.ListObjectsV2Input
	pages, objects int
	done           bool
}

func (s *Store) newPager(prefix, after string) *pager {
	p := &pager{store: s, prefix: prefix, in: sdk.ListObjectsV2Input{Bucket: &s.bucket, Prefix: s.key(prefix)}}
	if after != "" {
		p.in.StartAfter = s.key(after)
	}
	return p
}

func (p *pager) next(ctx context.Context) ([]backend.Object, error) {
	page, err := p.request(ctx)
	return page, p.store.explain(ctx, "list objects", err)
}

func (p *pager) request(ctx context.Context) ([]backend.Object, error) {
	p.pages++
	if p.pages > sparePages+p.objects/objectsPerPage {
		return nil, errEndlessListing
	}
	var out *sdk.ListObjectsV2Output
	err := p.store.sendTo(ctx, p.node, func(ctx context.Context, signed func(*sdk.Options)) (err error) {
		out, err = p.store.client.ListObjectsV2(ctx, &p.in, signed)
		return err
	})
	if err != nil {
		return nil, err
	}
	// The SDK reads an empty body, or any XML, as an empty listing.
	if out.IsTruncated == nil && out.Name == nil {
		return nil, errNotS3
	}
	token := aws.ToString(out.NextContinuationToken)
	p.done = !aws.ToBool(out.IsTruncated)
	if !p.done && (token == "" || token == aws.ToString(p.in.ContinuationToken)) {
		return nil, errEndlessListing
	}
	p.in.ContinuationToken = &token

	page := make([]backend.Object, 0, len(out.Contents))
	for _, c := range out.Contents {
		key, size := aws.ToString(c.Key), aws.ToInt64(c.Size)
		if !strings.HasPrefix(key, *p.in.Prefix) || size < 0 {
			return nil, fmt.Errorf("the server's listing has %.100q out of place", key)
		}
		if name := key[len(p.store.prefix):]; objname.Valid(name) {
			page = append(page, backend.Object{Name: name, Size: size, ModTime: aws.ToTime(c.LastModified)})
		}
	}
	p.objects += len(page)
	return page, nil
}
