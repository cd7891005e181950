package s3

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/porfs/porfs/backend"
)

// maxClockLead is how far this machine's clock may be ahead of the server's. Some locks cannot be
// lifted, so none is dated by a clock that may be years out.
const maxClockLead = 15 * time.Minute

// CanLock implements backend.Versioned.
func (s *Store) CanLock(ctx context.Context) error {
	var out *sdk.GetObjectLockConfigurationOutput
	err := s.send(ctx, reads, func(ctx context.Context, signed func(*sdk.Options)) (err error) {
		out, err = s.client.GetObjectLockConfiguration(ctx, &sdk.GetObjectLockConfigurationInput{Bucket: &s.bucket}, signed)
		return err
	})
	r := refusalOf(err)
	if err == nil && (out.ObjectLockConfiguration == nil || out.ObjectLockConfiguration.ObjectLockEnabled != types.ObjectLockEnabledEnabled) ||
		r.code == "ObjectLockConfigurationNotFoundError" {
		err = fmt.Errorf("%w: the bucket %q does not have Object Lock", backend.ErrNoLocks, s.bucket)
	}
	return s.explain(ctx, "read the lock settings", s.asLockError(err))
}

// asLockError takes the refusal of a request about a lock for that of the lock.
func (s *Store) asLockError(err error) error {
	r := refusalOf(err)
	if r.denied() && !r.wrongKey() || r.status == http.StatusNotImplemented ||
		r.status == http.StatusBadRequest && (r.mentions("lock") || r.mentions("WORM") || r.mentions("retain")) {
		return fmt.Errorf("%w: %s answered %s", backend.ErrNoLocks, s.endpoint, r)
	}
	return err
}

// aboutLock is asLockError for a request about an object's lock alone.
func (s *Store) aboutLock(err error) error {
	if code := refusalOf(err).code; code == "NoSuchKey" || code == "MethodNotAllowed" { // the latter is the answer for a deletion's marker
		return backend.ErrNotFound
	}
	return s.asLockError(err)
}

// lockOf returns the headers for a context's retention, which are empty without one.
func (s *Store) lockOf(ctx context.Context) (mode types.ObjectLockMode, until *time.Time, err error) {
	r, ok := backend.RetentionOf(ctx)
	if !ok {
		return "", nil, nil
	}
	return types.ObjectLockMode(strings.ToUpper(string(r.Mode))), &r.Until, s.checkClock()
}

func (s *Store) checkClock() error {
	if lead := time.Duration(s.transport.clockLead.Load()); lead > maxClockLead {
		return fmt.Errorf("%w: this machine's clock is %v ahead of that of %s; set the time", backend.ErrNoLocks, lead.Round(time.Minute), s.endpoint)
	}
	return nil
}

// Retention implements backend.Versioned.
func (s *Store) Retention(ctx context.Context, name string) (backend.Retention, error) {
	r, err := s.retention(ctx, name)
	return r, s.explain(ctx, "read the lock on "+name, err)
}

func (s *Store) retention(ctx context.Context, name string) (backend.Retention, error) {
	var out *sdk.GetObjectRetentionOutput
	err := s.sendAbout(ctx, reads, name, func(ctx context.Context, signed func(*sdk.Options)) (err error) {
		out, err = s.client.GetObjectRetention(ctx, &sdk.GetObjectRetentionInput{Bucket: &s.bucket, Key: s.key(name)}, signed)
		return err
	})
	if refusalOf(err).code == "NoSuchObjectLockConfiguration" || err == nil && out.Retention == nil {
		return backend.Retention{}, nil
	} else if err != nil {
		return backend.Retention{}, s.aboutLock(err)
	}
	modes := map[types.ObjectLockRetentionMode]backend.LockMode{
		types.ObjectLockRetentionModeGovernance: backend.Governance, types.ObjectLockRetentionModeCompliance: backend.Compliance,
	}
	return backend.Retention{Mode: modes[out.Retention.Mode], Until: aws.ToTime(out.Retention.RetainUntilDate)}, nil
}

// Retain implements backend.Versioned. It reads the lock only if the server refuses to change that.
func (s *Store) Retain(ctx context.Context, name string, want backend.Retention) error {
	return s.explain(ctx, "lock "+name, s.retain(ctx, name, want))
}

func (s *Store) retain(ctx context.Context, name string, want backend.Retention) error {
	refusal := s.putRetention(ctx, name, want, false)
	if !errors.Is(refusal, backend.ErrNoLocks) {
		return refusal
	}
	switch held, err := s.retention(ctx, name); {
	case err != nil:
		return err
	case held.Covers(want):
		return nil
	case held.Mode == backend.Governance && want.Mode == backend.Compliance:
		// Servers count even this as overriding the old lock.
		if held.Until.After(want.Until) {
			want.Until = held.Until
		}
		return s.putRetention(ctx, name, want, true)
	case held.Mode == backend.Compliance && want.Mode == backend.Governance:
		// Only the same mode could extend it, and nobody has asked for that. A copy can have the other.
		return s.aboutLock(s.copyToTop(backend.WithRetention(ctx, want), backend.Version{Object: backend.Object{Name: name}}))
	}
	return refusal
}

func (s *Store) putRetention(ctx context.Context, name string, r backend.Retention, override bool) error {
	if err := s.checkClock(); err != nil {
		return err
	}
	in := &sdk.PutObjectRetentionInput{
		Bucket: &s.bucket, Key: s.key(name),
		Retention: &types.ObjectLockRetention{Mode: types.ObjectLockRetentionMode(strings.ToUpper(string(r.Mode))), RetainUntilDate: &r.Until},
	}
	if override {
		in.BypassGovernanceRetention = &override
	}
	return s.aboutLock(s.sendAbout(ctx, writes, name, func(ctx context.Context, signed func(*sdk.Options)) error {
		_, err := s.client.PutObjectRetention(ctx, in, signed, checksumByMD5)
		return err
	}))
}

// checksumByMD5 is for the requests that must have a checksum. Not all servers know the SDK's own.
func checksumByMD5(o *sdk.Options) {
	o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
		// A step that a later SDK has renamed only adds its header.
		_, _ = stack.Initialize.Remove("AWSChecksum:SetupInputContext")
		_, _ = stack.Build.Remove("AWSChecksum:RequestMetricsTracking")
		_, _ = stack.Finalize.Remove("AWSChecksum:ComputeInputPayloadChecksum")
		_, _ = stack.Finalize.Remove("addInputChecksumTrailer")
		return smithyhttp.AddContentChecksumMiddleware(stack)
	})
}
