package proof

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	dialTimeout = 5 * time.Second
	// A prover gets baseTimeout for any query, and more for the records that it must read.
	baseTimeout   = 20 * time.Second
	termTimeout   = 5 * time.Millisecond
	recordTimeout = time.Millisecond // of a dense challenge: 4 MB/s

	busyTries = 5
	busyPause = 500 * time.Millisecond
)

// A Client is the Responder at the other end of an HTTP connection.
type Client struct {
	base  *url.URL
	token string
	http  *http.Client
}

// NewClient returns a client for the prover at an address. It makes no request.
func NewClient(address, token string) (*Client, error) {
	base, err := url.Parse(address)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Host == "" || base.User != nil || base.RawQuery != "" {
		// The address is not repeated, since it may hold a secret by mistake.
		return nil, errors.New("a prover's address is a URL like https://host:port, with no user and no parameters")
	}
	if err := CheckToken(token); err != nil {
		return nil, err
	}
	return &Client{base, token, &http.Client{
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			DialContext:            (&net.Dialer{Timeout: dialTimeout}).DialContext,
			TLSHandshakeTimeout:    dialTimeout,
			DisableKeepAlives:      true, // queries are few and long
			DisableCompression:     true,
			MaxResponseHeaderBytes: 16 << 10,
		},
	}}, nil
}

// CheckToken refuses a token that is empty, or that HTTP would not carry.
func CheckToken(token string) error {
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("a prover needs a token of printable ASCII without spaces")
	}
	return nil
}

// String returns the prover's address.
func (c *Client) String() string { return c.base.String() }

// Respond implements Responder.
func (c *Client) Respond(ctx context.Context, q *Query) ([][]byte, error) {
	timeout := q.timeout()
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no answer within %v", timeout.Round(time.Second)))
	defer cancel()
	body := q.encode()
	for try := 1; ; try++ {
		responses, busy, err := c.post(ctx, body, q.Challenges)
		if err == nil {
			return responses, nil
		}
		if !busy || try == busyTries {
			return nil, fmt.Errorf("prover %v: %w", c, err)
		}
		_ = ctxsync.Sleep(ctx, busyPause) // if ctx ends, the next attempt says so
	}
}

func (c *Client) post(ctx context.Context, body []byte, challenges int) (responses [][]byte, busy bool, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.base.JoinPath(queryPath).String(), bytes.NewReader(body))
	if err != nil {
		return nil, false, err
	}
	req.Header.Set("Authorization", "Bearer "+c.token)
	req.Header.Set("Content-Type", "application/octet-stream")
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, false, errors.Unwrap(err) // without the URL
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(resp.Body, 300)) // the status says enough
		return nil, resp.StatusCode == http.StatusTooManyRequests,
			fmt.Errorf("status %d: %q", resp.StatusCode, bytes.TrimFunc(text, unicode.IsSpace))
	}
	buf := make([]byte, challenges*segment.RecordSize)
	if _, err := io.ReadFull(resp.Body, buf); err != nil {
		return nil, false, fmt.Errorf("reading its responses: %w", err)
	}
	return split(buf), false, nil
}

func (q *Query) timeout() time.Duration {
	timeout := baseTimeout
	for _, p := range q.Parts {
		if q.Seed != nil {
			timeout += time.Duration(p.N()) * recordTimeout
		}
		for _, c := range p.Terms {
			timeout += time.Duration(len(c)) * termTimeout
		}
	}
	return timeout
}
