package s3

import (
	"context"
	"net/http"
	"slices"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go"

	"github.com/porfs/porfs/backend/internal/objname"
	"github.com/porfs/porfs/internal/parallel"
)

const (
	// S3 takes 1,000 keys in a batch, but a slow server would then be silent
	// for longer than stallTimeout.
	deleteBatch     = 250
	parallelDeletes = 8
)

// Delete implements backend.Store. In a versioned bucket it only hides objects,
// and Destroy or the bucket's lifecycle rules free their space.
func (s *Store) Delete(ctx context.Context, names ...string) error {
	if err := objname.Check(names...); err != nil {
		return err
	}
	for batch := range slices.Chunk(names, deleteBatch) {
		if err := s.delete(ctx, batch); err != nil {
			return s.explain(ctx, "delete objects", err)
		}
	}
	return nil
}

func (s *Store) delete(ctx context.Context, names []string) error {
	if len(names) == 1 || s.noBatchDelete.Load() {
		return s.deleteEach(ctx, names)
	}
	err := s.deleteBatch(ctx, names)
	switch refusalOf(err).status {
	case http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		// The server lacks the call, or does not know the SDK's checksum.
		if err = s.deleteEach(ctx, names); err == nil {
			s.noBatchDelete.Store(true)
		}
	}
	return err
}

func (s *Store) deleteBatch(ctx context.Context, names []string) error {
	objects := make([]types.ObjectIdentifier, len(names))
	for i, name := range names {
		objects[i].Key = s.key(name)
	}
	in := &sdk.DeleteObjectsInput{Bucket: &s.bucket, Delete: &types.Delete{Objects: objects, Quiet: aws.Bool(true)}}
	var out *sdk.DeleteObjectsOutput
	err := s.send(ctx, deletes, func(ctx context.Context, signed func(*sdk.Options)) (err error) {
		out, err = s.client.DeleteObjects(ctx, in, signed)
		return err
	})
	if err != nil {
		return err
	}
	// Failures come key by key, inside a 200.
	for _, e := range out.Errors {
		if code := aws.ToString(e.Code); code != "NoSuchKey" {
			return &smithy.GenericAPIError{Code: code, Message: aws.ToString(e.Key) + ": " + aws.ToString(e.Message)}
		}
	}
	return nil
}

func (s *Store) deleteEach(ctx context.Context, names []string) error {
	g, ctx := parallel.WithContext(ctx)
	g.SetLimit(parallelDeletes)
	for _, name := range names {
		g.Go(func() error {
			err := s.send(ctx, deletes, func(ctx context.Context, signed func(*sdk.Options)) error {
				_, err := s.client.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: &s.bucket, Key: s.key(name)}, signed)
				return err
			})
			if refusalOf(err).code == "NoSuchKey" {
				return nil
			}
			return err
		})
	}
	return g.Wait()
}
