package s3

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials/ec2rolecreds"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"

	"github.com/porfs/porfs/backend"
)

// credentialsTimeout allows for a credential_process that asks its user.
const credentialsTimeout = time.Minute

// credentials bounds the wait for the SDK's chain of providers, and explains its
// failures.
type credentials struct {
	source aws.CredentialsProvider
	worked atomic.Bool
}

// A credentialsError has a text that is safe to show.
type credentialsError struct{ error }

func (c *credentials) Retrieve(ctx context.Context) (aws.Credentials, error) {
	ctx, cancel := context.WithTimeout(ctx, credentialsTimeout)
	defer cancel()
	creds, err := c.source.Retrieve(ctx)
	if err == nil {
		c.worked.Store(true)
		return creds, nil
	}
	cause := clean(err.Error())
	if _, ok := errors.AsType[*processcreds.ProviderError](err); ok {
		cause = "the profile's credential_process failed" // its error can quote its output
	}
	switch {
	case c.worked.Load():
		// This is an outage of whatever issues them, and worth waiting out.
		err = fmt.Errorf("cannot renew the credentials: %s", cause)
	case aws.IsCredentialsProvider(c.source, (*ec2rolecreds.Provider)(nil)):
		// The SDK falls back on the instance's role when nothing else is set up.
		err = fmt.Errorf("%w: no credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a profile",
			backend.ErrDenied)
	default:
		err = fmt.Errorf("%w: cannot get credentials: %s", backend.ErrDenied, cause)
	}
	return aws.Credentials{}, credentialsError{err}
}
