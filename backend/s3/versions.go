package s3

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/objname"
)

// maxVersionText bounds an id and an ETag, as S3 does.
const maxVersionText = 1024

var _ backend.Versioned = (*Store)(nil)

// ListVersions implements backend.Versioned.
func (s *Store) ListVersions(ctx context.Context, prefix string, from backend.VersionCursor) ([]backend.Version, backend.VersionCursor, error) {
	in := &sdk.ListObjectVersionsInput{Bucket: &s.bucket, Prefix: s.key(prefix)}
	if from.Key != "" {
		in.KeyMarker = &from.Key
	}
	if from.ID != "" {
		in.VersionIdMarker = &from.ID
	}
	var out *sdk.ListObjectVersionsOutput
	err := s.send(ctx, lists, func(ctx context.Context, signed func(*sdk.Options)) (err error) {
		out, err = s.client.ListObjectVersions(ctx, in, signed)
		return err
	})
	var page []backend.Version
	var next backend.VersionCursor
	if err == nil {
		page, next, err = s.versionsIn(out, *in.Prefix)
	}
	return page, next, s.explain(ctx, "list versions", err)
}

// versionsIn puts versions and markers, which the SDK has parted, back into one order.
func (s *Store) versionsIn(out *sdk.ListObjectVersionsOutput, prefix string) (page []backend.Version, next backend.VersionCursor, err error) {
	if out.IsTruncated == nil && out.Name == nil {
		return nil, next, errNotS3
	} else if aws.ToBool(out.IsTruncated) {
		if next = (backend.VersionCursor{Key: aws.ToString(out.NextKeyMarker), ID: aws.ToString(out.NextVersionIdMarker)}); next.Key == "" {
			return nil, next, errEndlessListing
		}
	}
	type entry struct {
		backend.Version
		rank int // among those of the same time
	}
	var entries []entry
	add := func(key *string, latest *bool, v backend.Version) {
		v.Name = strings.TrimPrefix(aws.ToString(key), s.prefix)
		if !strings.HasPrefix(aws.ToString(key), prefix) || v.Size < 0 || v.ID == "" || max(len(v.ID), len(v.ETag)) > maxVersionText {
			err = fmt.Errorf("the server's listing has %.100q out of place", aws.ToString(key))
		} else if objname.Valid(v.Name) {
			entries = append(entries, entry{v, map[bool]int{false: 1}[aws.ToBool(latest)]})
		}
	}
	// Times may be whole seconds. A marker then counts as later than a write.
	for _, m := range out.DeleteMarkers {
		add(m.Key, m.IsLatest, backend.Version{Object: backend.Object{ModTime: aws.ToTime(m.LastModified)}, ID: aws.ToString(m.VersionId), Marker: true})
	}
	for _, v := range out.Versions {
		object := backend.Object{Size: aws.ToInt64(v.Size), ModTime: aws.ToTime(v.LastModified)}
		add(v.Key, v.IsLatest, backend.Version{Object: object, ID: aws.ToString(v.VersionId), ETag: aws.ToString(v.ETag)})
	}
	slices.SortStableFunc(entries, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), a.rank-b.rank, b.ModTime.Compare(a.ModTime))
	})
	for _, e := range entries {
		page = append(page, e.Version)
	}
	return page, next, err
}

// ReadVersion implements backend.Versioned.
func (s *Store) ReadVersion(ctx context.Context, v backend.Version, off int64, buf []byte) (int, error) {
	n, err := s.read(ctx, v.Name, &v.ID, off, buf)
	return n, s.explain(ctx, "read a version of "+v.Name, err)
}

// Revive implements backend.Versioned, with a copy within the server.
func (s *Store) Revive(ctx context.Context, v backend.Version) error {
	return s.explain(ctx, "bring back "+v.Name, s.copyToTop(ctx, v))
}

// copyToTop takes a version without an ID for the current one.
func (s *Store) copyToTop(ctx context.Context, v backend.Version) error {
	source := strings.ReplaceAll((&url.URL{Path: s.bucket + "/" + *s.key(v.Name)}).EscapedPath(), "+", "%2B")
	if v.ID != "" {
		source += "?versionId=" + url.QueryEscape(v.ID)
	}
	in := &sdk.CopyObjectInput{Bucket: &s.bucket, Key: s.key(v.Name), MetadataDirective: types.MetadataDirectiveReplace, CopySource: &source}
	var err error
	if in.ObjectLockMode, in.ObjectLockRetainUntilDate, err = s.lockOf(ctx); err == nil {
		err = s.send(ctx, writes, func(ctx context.Context, signed func(*sdk.Options)) error {
			out, err := s.client.CopyObject(ctx, in, signed)
			if err == nil && out.CopyObjectResult == nil {
				return errNotS3
			}
			return err
		})
	}
	if in.ObjectLockMode != "" {
		return s.asLockError(err)
	}
	return err
}

// Destroy implements backend.Versioned.
func (s *Store) Destroy(ctx context.Context, versions []backend.Version) (kept []backend.Version, err error) {
	for batch := range slices.Chunk(versions, deleteBatch) {
		objects := make([]types.ObjectIdentifier, len(batch))
		for i, v := range batch {
			objects[i].Key, objects[i].VersionId = s.key(v.Name), &v.ID
		}
		in := &sdk.DeleteObjectsInput{Bucket: &s.bucket, Delete: &types.Delete{Objects: objects, Quiet: aws.Bool(true)}}
		var out *sdk.DeleteObjectsOutput
		err := s.send(ctx, deletes, func(ctx context.Context, signed func(*sdk.Options)) (err error) {
			out, err = s.client.DeleteObjects(ctx, in, signed, checksumByMD5)
			return err
		})
		if err != nil {
			return nil, s.explain(ctx, "delete versions", err)
		}
		for _, v := range batch {
			if slices.ContainsFunc(out.Errors, func(e types.Error) bool {
				return aws.ToString(e.Key) == *s.key(v.Name) && cmp.Or(aws.ToString(e.VersionId), v.ID) == v.ID && aws.ToString(e.Code) != "NoSuchVersion"
			}) {
				kept = append(kept, v)
			}
		}
	}
	return kept, nil
}
