package location

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/porfs/porfs/backend/internal/objname"
	"github.com/porfs/porfs/backend/s3"
)

const (
	// maxPrefix leaves room for object names within S3's 1,024 bytes.
	maxPrefix = 800
	// maxEndpoints bounds the requests that it takes to check a cluster's nodes.
	maxEndpoints = 16
)

var (
	bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{1,254}$`)
	regionName = regexp.MustCompile(`^[A-Za-z0-9_-]{0,64}$`)
	hostName   = regexp.MustCompile(`^[A-Za-z0-9_.-]+$`)
	plainWord  = regexp.MustCompile(`^[A-Za-z_-]{1,16}$`) // too short and plain to be a secret
)

const useEnvironment = "put credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in a profile"

// parseS3 reads what follows "s3://". As in the AWS tools, the prefix is taken
// literally, with no percent escapes.
func parseS3(s, defaultEndpoint string) (s3.Config, error) {
	place, params, _ := strings.Cut(s, "?")
	bucket, prefix, _ := strings.Cut(place, "/")
	c := s3.Config{Bucket: bucket, Prefix: strings.Trim(prefix, "/")}
	switch {
	case strings.Contains(bucket, "@"), strings.Contains(bucket, ":") && strings.Contains(s, "@"):
		return s3.Config{}, errors.New("the store's address holds credentials; " + useEnvironment)
	case strings.Contains(bucket, ":"):
		return s3.Config{}, errors.New("the store's address has a host where the bucket belongs; write s3://bucket/prefix?endpoint=host:port")
	case !bucketName.MatchString(bucket):
		return s3.Config{}, errors.New("the store's address lacks a bucket name of letters, digits, dots and hyphens; " + forms)
	case c.Prefix != "" && !objname.Valid(c.Prefix), strings.TrimSpace(c.Prefix) != c.Prefix:
		return s3.Config{}, errors.New(`the store's prefix has an empty part, "." or "..", or a space at one end`)
	case len(c.Prefix) > maxPrefix:
		return s3.Config{}, fmt.Errorf("the store's prefix is longer than %d bytes", maxPrefix)
	}
	endpoints, err := parseParams(&c, params)
	if err != nil {
		return s3.Config{}, err
	}
	c.Profile = cmp.Or(c.Profile, os.Getenv("AWS_PROFILE"))
	c.Region = cmp.Or(c.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	if !regionName.MatchString(c.Region) {
		return s3.Config{}, errors.New("the store's region is not a name such as eu-west-1")
	}
	if !slices.Contains([]string{"", "path", "virtual"}, c.Addressing) {
		return s3.Config{}, errors.New("the store's addressing is neither path nor virtual")
	}
	if len(endpoints) == 0 {
		endpoints = splitEndpoints(cmp.Or(defaultEndpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL")))
	}
	if c.Endpoint, err = parseEndpoints(endpoints); err != nil {
		return s3.Config{}, err
	}
	if len(endpoints) > 1 && len(Location{s3: c}.String()) > maxAddress {
		return s3.Config{}, fmt.Errorf("the store's address, with its endpoints written out, is longer than %d bytes", maxAddress)
	}
	return c, nil
}

func parameters(c *s3.Config) map[string]*string {
	return map[string]*string{"addressing": &c.Addressing, "profile": &c.Profile, "region": &c.Region}
}

// parseParams sets the parameters other than the endpoints, which it returns.
func parseParams(c *s3.Config, params string) (endpoints []string, err error) {
	// Only a bare comma parts endpoints. One in an endpoint's path has always been recorded as %2C.
	parts := strings.Split(params, "&")
	for i, part := range parts {
		if list, ok := strings.CutPrefix(part, "endpoint="); ok {
			parts[i] = "endpoint=" + strings.Join(splitEndpoints(list), "&endpoint=")
		}
	}
	values, err := url.ParseQuery(strings.Join(parts, "&"))
	if err != nil {
		return nil, errors.New("the store's parameters are malformed; write ?endpoint=URL&profile=NAME&region=NAME")
	}
	for name, v := range values {
		field, known := parameters(c)[name]
		switch {
		case name == "endpoint" && (len(v) > 1 || v[0] != ""):
			endpoints = v
			continue
		case !known && name != "endpoint":
			if !plainWord.MatchString(name) {
				name = "..."
			}
			return nil, fmt.Errorf("the store's parameter %q is unknown; use addressing, endpoint, profile or region, and %s", name, useEnvironment)
		case len(v) > 1 || v[0] == "":
			return nil, fmt.Errorf("the store's parameter %q needs exactly one value", name)
		}
		*field = v[0]
	}
	return endpoints, nil
}

var withPath = regexp.MustCompile(`^([^/]*://)?[^/]+/([^/]|$)`)

// splitEndpoints leaves a comma in an endpoint's path, unless a scheme follows.
func splitEndpoints(list string) (endpoints []string) {
	for part := range strings.SplitSeq(list, ",") {
		last := len(endpoints) - 1
		if last >= 0 && withPath.MatchString(strings.TrimSuffix(endpoints[last], "/")) && !strings.Contains(part, "://") {
			endpoints[last] += "," + part
		} else {
			endpoints = append(endpoints, part)
		}
	}
	return endpoints
}

// parseEndpoints returns the endpoints as s3.Config has them: sorted, since their order means nothing.
func parseEndpoints(given []string) (string, error) {
	var urls []string
	for _, s := range given {
		endpoint, err := parseEndpoint(s)
		if err != nil {
			return "", err
		} else if endpoint == "" && len(given) > 1 {
			return "", errors.New("one of the store's endpoints is empty; write them as host1:port,host2:port")
		}
		urls = append(urls, endpoint)
	}
	slices.Sort(urls)
	urls = slices.Compact(urls)
	switch {
	case len(urls) > maxEndpoints:
		return "", fmt.Errorf("a store has at most %d endpoints; name some of the cluster's nodes, or a load balancer", maxEndpoints)
	case strings.HasPrefix(urls[0], "http:") && strings.HasPrefix(urls[len(urls)-1], "https:"):
		return "", errors.New("the store's endpoints mix HTTP and HTTPS; begin each with the same, http:// or https://")
	}
	return strings.Join(urls, " "), nil
}

// parseEndpoint returns a URL with a scheme, and with no default port or final
// slash. Only loopback gets plain HTTP without asking for it.
func parseEndpoint(s string) (string, error) {
	if s = strings.TrimSpace(s); s == "" {
		return "", nil
	}
	if strings.Contains(s, "@") {
		return "", errors.New("the endpoint holds credentials; " + useEnvironment)
	}
	malformed := errors.New("the endpoint is malformed; write host, host:port, or a URL with http:// or https:// and no parameters")
	if !strings.Contains(s, "://") {
		s = "//" + s
	}
	u, err := url.Parse(s)
	if err != nil || strings.ContainsAny(s, "?#") || strings.HasSuffix(u.Host, ":") {
		return "", malformed
	}
	host := strings.ToLower(u.Hostname())
	ip := net.ParseIP(host)
	if u.Scheme == "" {
		u.Scheme = "https"
		if host == "localhost" || ip.IsLoopback() {
			u.Scheme = "http"
		}
	}
	defaultPort, ok := map[string]string{"http": "80", "https": "443"}[u.Scheme]
	port, err := strconv.ParseUint(cmp.Or(u.Port(), defaultPort), 10, 16)
	if !ok || err != nil || port == 0 || ip == nil && !hostName.MatchString(host) {
		return "", malformed
	}
	host = strings.TrimSuffix(net.JoinHostPort(host, strconv.FormatUint(port, 10)), ":"+defaultPort)
	return u.Scheme + "://" + host + strings.TrimRight(u.EscapedPath(), "/"), nil
}

// keepReadable undoes the escapes that a query does not need.
var keepReadable = strings.NewReplacer("%3A", ":", "%2F", "/", "%5B", "[", "%5D", "]")

func query(c s3.Config) string {
	values := url.Values{}
	// The parameter is repeated, which keeps commas out of mount options.
	for endpoint := range strings.FieldsSeq(c.Endpoint) {
		values.Add("endpoint", endpoint)
	}
	for name, v := range parameters(&c) {
		if *v != "" {
			values.Set(name, *v)
		}
	}
	if len(values) == 0 {
		return ""
	}
	return "?" + keepReadable.Replace(values.Encode())
}
