package s3

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"unicode"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/objname"
	"github.com/porfs/porfs/backend/internal/storename"
)

// maxQuote bounds, in characters, what an error repeats of a server's text.
const maxQuote = 200

var errNotS3 = errors.New("the answer is not from an S3 service; check the endpoint and its port")

// explain turns the outcome of an action into one line for the user. The SDK's
// error is dropped, so that no server's text gets by unbounded.
func (s *Store) explain(ctx context.Context, action string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, backend.ErrNotFound), errors.Is(err, backend.ErrExists), errors.Is(err, objname.ErrOutOfOrder), errors.Is(err, backend.ErrNoLocks):
	case ctx.Err() != nil:
		err = ctx.Err()
	default:
		err = s.cause(err)
	}
	return storename.Mark(s.name, fmt.Errorf("%s in %s: %w", action, s.name, err))
}

// cause says why a request has failed, and at which endpoint.
func (s *Store) cause(err error) error {
	if e, ok := errors.AsType[credentialsError](err); ok {
		return e.error
	} else if e, ok := errors.AsType[clusterError](err); ok {
		return e.error
	}
	host := s.endpoint
	if e, ok := errors.AsType[*nodeError](err); ok {
		host = e.host
	}
	if r := refusalOf(err); r.code != "" || r.status >= http.StatusMultipleChoices {
		return s.explainRefusal(host, r)
	}
	return explainFailure(host, err)
}

func isCredentials(err error) bool {
	_, ok := errors.AsType[credentialsError](err)
	return ok
}

func (s *Store) explainRefusal(host string, r refusal) error {
	switch r.code {
	case "NoSuchBucket":
		return fmt.Errorf("%w: %s has no bucket %q; create it, or check its name and the endpoint", backend.ErrNoStore, host, s.bucket)
	case "InvalidBucketName":
		return fmt.Errorf("%w: %s does not allow the bucket name %q", backend.ErrNoStore, host, s.bucket)
	case "SecondLevelDomainForbidden", "PathStyleDomainForbidden":
		return fmt.Errorf("%w: %s wants the bucket in the host name; add ?addressing=virtual to the store's address", backend.ErrDenied, host)
	case "BadDigest", "InvalidDigest":
		return fmt.Errorf("the upload was corrupted on its way to %s, which refused it", host)
	case "InvalidObjectState":
		return errors.New("the object is archived; restore it to a storage class that can be read")
	case "RequestTimeTooSkewed":
		return fmt.Errorf("the clocks of this machine and %s differ too much; set the time", host)
	}
	switch {
	case r.full():
		return fmt.Errorf("%w: %s answered %s", backend.ErrFull, host, r)
	case r.throttles():
		return &backend.ThrottledError{Err: fmt.Errorf("%s answered %s", host, r), RetryAfter: r.retryAfter}
	case r.wrongKey():
		// The message can quote the signed request, with its session token.
		return fmt.Errorf("%w: %s refused the credentials (%s); check the access key and its secret", backend.ErrDenied, host, r.code)
	case r.code == "PermanentRedirect", r.code == "InvalidRegion", r.code == "IllegalLocationConstraintException",
		r.code == "AuthorizationHeaderMalformed" && r.mentions("region"):
		if r.region != "" && r.region != s.client.Options().Region {
			return fmt.Errorf("wrong region; add ?region=%s to the store's address", clean(r.region))
		}
		return fmt.Errorf("wrong region (%s); add ?region=NAME to the store's address", r)
	case r.denied():
		return fmt.Errorf("%w by %s (%s); check the credentials and their permissions", backend.ErrDenied, host, r)
	case r.status/100 == 3:
		return fmt.Errorf("%s answered with a redirect (%s); check the endpoint and the region", host, r)
	case r.status == http.StatusBadRequest && strings.HasPrefix(aws.ToString(s.client.Options().BaseEndpoint), "http:") &&
		(r.code == "" || r.code == "BadRequest"):
		return fmt.Errorf("%s answered %s; if it uses TLS, write the endpoint with https://", host, r)
	}
	return fmt.Errorf("%s answered %s", host, r)
}

// explainFailure explains an error that is not a server's refusal.
func explainFailure(host string, err error) error {
	if e, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("the certificate of %s is not trusted (%s); for a private CA, set AWS_CA_BUNDLE", host, clean(e.Err.Error()))
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return fmt.Errorf("%s does not speak TLS; if that is intended, write the endpoint with http://", host)
	}
	if e, ok := errors.AsType[*net.OpError](err); ok {
		cause := e.Err
		if sys, ok := errors.AsType[*os.SyscallError](cause); ok {
			cause = sys.Err
		}
		if e.Op == "dial" {
			return fmt.Errorf("cannot reach %s (%s); check the endpoint and the network", host, clean(cause.Error()))
		}
		return fmt.Errorf("the connection to %s broke (%s)", host, clean(cause.Error()))
	}
	switch {
	case errors.Is(err, errStalled):
		return fmt.Errorf("%s stopped answering: %w", host, errStalled)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("the answer from %s was cut short", host)
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return fmt.Errorf("%s: %s", host, clean(err.Error()))
}

// clean makes untrusted text safe for a terminal or a log: one short line.
func clean(text string) string {
	var out []rune
	for _, r := range text {
		if len(out) == maxQuote {
			return string(out) + "..."
		}
		if !unicode.IsPrint(r) {
			r = ' '
		}
		out = append(out, r)
	}
	return strings.TrimSpace(string(out))
}
