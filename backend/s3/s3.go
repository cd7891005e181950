// Package s3 keeps a store's objects in a bucket of an S3-compatible service. It
// knows nothing of what they contain, and leaves retries to backend.Retry.
package s3

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"

	"github.com/porfs/porfs/backend"
)

// Config says where a store is. What it leaves empty, and the credentials, come
// from the AWS environment variables and configuration files.
type Config struct {
	Bucket   string
	Prefix   string // a folder in the bucket, without a slash at either end
	Endpoint string // a URL, or those of several nodes of one cluster with spaces between them
	Profile  string
	Region   string // us-east-1 if nothing names one

	// Addressing says where requests name the bucket: "path", or "virtual" for the
	// host name. If it is empty, the endpoint decides.
	Addressing string
}

// A Store is a backend.Store in a bucket.
type Store struct {
	client      *sdk.Client
	transport   *transport
	credentials *credentials
	cluster     *cluster // nil with one endpoint
	writes      *spacer
	sortMemory  int
	bucket      string
	prefix      string // empty, or ending in a slash
	name        string // for messages
	endpoint    string // for messages

	// What the server has turned out to need.
	order         atomic.Int32
	noConditions  atomic.Bool
	noBatchDelete atomic.Bool
}

var _ backend.Store = (*Store)(nil)

// New returns the store that c describes. It makes no request.
func New(ctx context.Context, c Config) (*Store, error) {
	s := &Store{bucket: c.Bucket, name: "s3://" + path.Join(c.Bucket, c.Prefix), endpoint: "Amazon S3"}
	s.writes, s.sortMemory = &spacer{gap: writeGap}, sortMemory
	if c.Prefix != "" {
		s.prefix = c.Prefix + "/"
	}
	if endpoints := strings.Fields(c.Endpoint); len(endpoints) > 1 {
		for _, endpoint := range endpoints {
			if _, err := usePathStyle(c, endpoint); err != nil {
				return nil, fmt.Errorf("open %s: %w", s.name, err)
			}
		}
		s.cluster, c.Endpoint = newCluster(s, endpoints), endpoints[0]
	}
	settings, err := newSettings(c)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", s.name, err)
	}
	stamp := settings.stamp()
	cfg, err := settings.load(ctx)
	if err != nil {
		return nil, fmt.Errorf("open %s: read the AWS configuration: %s", s.name, clean(err.Error()))
	}
	// The SDK has added any CA bundle to this client.
	base, ok := cfg.HTTPClient.(*awshttp.BuildableClient)
	if !ok {
		return nil, errors.New("the AWS SDK replaced its HTTP client")
	}
	s.transport = newTransport(base.GetTransport())
	s.credentials = &credentials{settings: settings, stamp: stamp, current: cfg.Credentials}
	s.client = sdk.NewFromConfig(cfg, func(o *sdk.Options) {
		if c.Endpoint != "" {
			o.BaseEndpoint = &c.Endpoint
		}
		if o.BaseEndpoint != nil {
			s.endpoint = hostOf(*o.BaseEndpoint)
		}
		o.UsePathStyle, err = usePathStyle(c, aws.ToString(o.BaseEndpoint))
		o.HTTPClient = s.transport
		o.Credentials = nil // each request is given its own

		// The SDK does not retry a broken body, and stops backing off in an outage.
		// It still learns the server's time from each answer, so backend.Retry's
		// second attempt gets past a skewed clock.
		o.Retryer, o.RetryMaxAttempts = aws.NopRetryer{}, 0
		// Several servers refuse checksum trailers, or store them as data.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		// "Expect: 100-continue" would cost every piece a round trip.
		o.ContinueHeaderThresholdBytes = -1
		o.APIOptions = append(o.APIOptions, leaveEncodingUnsigned)
	})
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", s.name, err)
	}
	return s, nil
}

// leaveEncodingUnsigned keeps Accept-Encoding out of the signature. Google's
// front end rewrites that header, and then refuses the request.
func leaveEncodingUnsigned(stack *middleware.Stack) error {
	_, err := stack.Finalize.Remove("DisableAcceptEncodingGzip")
	return err
}

// unsignedPayload spares hashing an upload a second time. The signature covers
// its Content-MD5, and objects carry their own authentication.
func unsignedPayload(o *sdk.Options) {
	o.APIOptions = append(o.APIOptions, v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware)
}

func (s *Store) key(name string) *string { return aws.String(s.prefix + name) }

// hostOf returns an endpoint's host, and never the credentials before it.
func hostOf(endpoint string) string {
	if _, rest, ok := strings.Cut(endpoint, "://"); ok {
		endpoint = rest
	}
	host, _, _ := strings.Cut(endpoint[strings.LastIndex(endpoint, "@")+1:], "/")
	return clean(host)
}
