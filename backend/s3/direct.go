package s3

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsxml "github.com/aws/aws-sdk-go-v2/aws/protocol/xml"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/encoding/httpbinding"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

const (
	// maxDirect is the size above which a transfer takes much longer than
	// making its request.
	maxDirect = 128 << 10
	// emptyHash is the SHA-256 of no bytes.
	emptyHash = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
)

// A directGetter makes GETs with the SDK's signer, and without the rest of it.
// On a nearby server, the SDK's layers add noticeably to a small read.
type directGetter struct {
	bucketURL   string // ends in a slash
	region      string
	credentials aws.CredentialsProvider
	signer      *v4.Signer
	transport   *transport
	lane        *lane
}

// newDirectGetter returns nil unless the user has named the endpoint. Amazon's
// are for the SDK to work out.
func newDirectGetter(o sdk.Options, bucket string, t *transport) *directGetter {
	base, err := url.Parse(aws.ToString(o.BaseEndpoint))
	if err != nil || base.Host == "" || base.User != nil || base.RawQuery != "" {
		return nil
	}
	return &directGetter{
		bucketURL: strings.TrimSuffix(base.String(), "/") + "/" + httpbinding.EscapePath(bucket, true) + "/",
		region:    o.Region, credentials: o.Credentials, transport: t, lane: &lane{shared: t.http},
		signer: v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true }),
	}
}

// get answers as the SDK's GetObject does, as far as read looks.
func (g *directGetter) get(ctx context.Context, in *sdk.GetObjectInput) (*sdk.GetObjectOutput, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, g.bucketURL+httpbinding.EscapePath(*in.Key, false), nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Range", *in.Range)
	req.Header.Set("X-Amz-Content-Sha256", emptyHash)
	creds, err := g.credentials.Retrieve(ctx)
	if err == nil {
		err = g.signer.SignHTTP(ctx, creds, req, emptyHash, "s3", g.region, time.Now())
	}
	if err != nil {
		return nil, err
	}
	resp, err := g.transport.through(g.lane, req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode/100 != 2 {
		defer resp.Body.Close()
		return nil, refused(resp)
	}
	out := &sdk.GetObjectOutput{Body: resp.Body, ContentRange: header(resp, "Content-Range"), ETag: header(resp, "Etag")}
	if resp.ContentLength >= 0 {
		out.ContentLength = &resp.ContentLength
	}
	return out, nil
}

func header(resp *http.Response, name string) *string {
	if values := resp.Header[name]; len(values) > 0 {
		return &values[0]
	}
	return nil
}

// refused returns an error in the SDK's form. Without a body that can be read,
// the status has to do.
func refused(resp *http.Response) error {
	status := http.StatusText(resp.StatusCode)
	cause := &smithy.GenericAPIError{Code: strings.ReplaceAll(status, " ", ""), Message: status}
	if body, err := io.ReadAll(resp.Body); err == nil { // the transport bounds it
		if said, _ := awsxml.GetErrorResponseComponents(bytes.NewReader(body), true); said.Code != "" {
			cause.Code, cause.Message = said.Code, said.Message
		}
	}
	return &smithyhttp.ResponseError{Response: &smithyhttp.Response{Response: resp}, Err: cause}
}
