package location_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/integration/testenv"
)

func clearEnv(t testing.TB) {
	for _, name := range []string{"AWS_PROFILE", "AWS_REGION", "AWS_DEFAULT_REGION", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"} {
		t.Setenv(name, "")
	}
}

func parse(t *testing.T, address, endpoint string) location.Location {
	t.Helper()
	l, err := location.Parse(address, endpoint)
	storetest.Check(t, err)
	return l
}

func open(t *testing.T, l location.Location) backend.Store {
	t.Helper()
	s, err := l.Open(t.Context())
	storetest.Check(t, err)
	return s
}

func TestFormsOfOneAddress(t *testing.T) {
	clearEnv(t)
	t.Setenv("HOME", "/home/me")
	t.Chdir("/")
	for want, forms := range map[string][]string{
		"s3://bucket":     {"s3://bucket/", "S3://bucket", " s3://bucket ", "s3://bucket?"},
		"s3://bucket/a/b": {"s3://bucket/a/b/", "s3://bucket//a/b//"},
		"s3://bucket?endpoint=https://s3.example": {
			"s3://bucket/?endpoint=s3.example", "s3://bucket?endpoint=S3.Example:443/", "s3://bucket?endpoint=HTTPS%3A%2F%2Fs3.example",
		},
		"s3://bucket?endpoint=http://s3.example":        {"s3://bucket?endpoint=http://s3.example:80"},
		"s3://bucket?endpoint=http://localhost:9000":    {"s3://bucket?endpoint=localhost:9000"},
		"s3://bucket?endpoint=http://127.0.0.1:9000":    {"s3://bucket?endpoint=127.0.0.1:9000/"},
		"s3://bucket?endpoint=http://[::1]:9000":        {"s3://bucket?endpoint=[::1]:9000"},
		"s3://bucket/a b%20?profile=p&region=eu-west-1": {"s3://bucket/a b%20/?region=eu-west-1&profile=p"},
		"s3://bucket?addressing=virtual&region=r":       {"s3://bucket?region=r&addressing=virtual"},
		"s3://bucket?endpoint=https://a&endpoint=https://b:9000&region=r": {
			"s3://bucket?endpoint=b:9000,a&region=r", "s3://bucket?endpoint=b:9000&region=r&endpoint=a,A:443",
		},
		"s3://bucket?endpoint=https://a/x%2Cy": {"s3://bucket?endpoint=a/x%2Cy,https://a/x%2Cy"},
		"/home/me/store":                       {"/home/me/store/", "~/store", "home/me/./store"},
	} {
		for _, form := range append(forms, want) {
			if got := parse(t, form, ""); got.String() != want || got != parse(t, want, "") {
				t.Errorf("%q reads as %q, want %q", form, got, want)
			}
		}
	}
}

func TestEndpointPrecedence(t *testing.T) {
	clearEnv(t)
	t.Setenv("AWS_ENDPOINT_URL", "env.example")
	for want, got := range map[string]location.Location{
		"env":     parse(t, "s3://bucket", ""),
		"flag":    parse(t, "s3://bucket", "flag.example"),
		"address": parse(t, "s3://bucket?endpoint=address.example", "flag.example"),
	} {
		if got.String() != "s3://bucket?endpoint=https://"+want+".example" || got.Name() != "s3://bucket" {
			t.Errorf("got %v, want the endpoint from the %s", got, want)
		}
	}
}

func TestNodesOfAClusterAreOnePlace(t *testing.T) {
	clearEnv(t)
	cluster := parse(t, "s3://bucket/vol", "b, a")
	t.Setenv("AWS_ENDPOINT_URL", "a,b")
	if got := parse(t, "s3://bucket/vol", ""); got != cluster || got != parse(t, "s3://bucket/vol?endpoint=a,b", "c") {
		t.Errorf("the environment gives %v, and the flag %v", got, cluster)
	}
	for address, want := range map[string]bool{
		"s3://bucket/vol?endpoint=a": true, "s3://bucket/vol?endpoint=b,c&region=r": true,
		"s3://bucket/vol?endpoint=c,d": false, "s3://bucket/other?endpoint=a,b": false, "s3://other/vol?endpoint=a,b": false,
	} {
		if got := cluster.SamePlace(parse(t, address, "")); got != want {
			t.Errorf("%s is the same place as %v: %v", address, cluster, got)
		}
	}
}

var badAddresses = map[string]string{
	" ":                                    "empty",
	"s3:/bucket":                           "two slashes",
	"s3:bucket":                            "two slashes",
	"s3://":                                "lacks a bucket",
	"s3://localhost:9000/bucket":           "a host where the bucket belongs",
	"https://s3.example/bucket":            "?endpoint=URL",
	"gs://bucket":                          `unknown scheme "gs"`,
	"s3://bucket/a/../b":                   "prefix",
	"s3://bucket/a\nb":                     "control character",
	"s3://key:SECRET/1@bucket":             "holds credentials",
	"s3://bucket?endpoint=key:SECRET@host": "holds credentials",
	"s3://bucket?secret_key=SECRET":        `"secret_key" is unknown`,
	"s3://bucket?region=a&region=b":        "exactly one value",
	"s3://bucket?endpoint=":                "exactly one value",
	"s3://bucket?endpoint=a,,b":            "endpoints is empty",
	"s3://bucket?endpoint=a,http://b":      "mix HTTP and HTTPS",
	"s3://bucket?endpoint=a,key:SECRET@b":  "holds credentials",
	"s3://bucket?endpoint=a,b,c,d,e,f,g,h,i,j,k,l,m,n,o,p,q": "at most 16",
	"s3://bucket?endpoint=b,a/" + strings.Repeat("é", 1000):  "longer than",
	"s3://bucket?endpoint=ftp://host":                        "endpoint is malformed",
	"s3://bucket?endpoint=host:99999":                        "endpoint is malformed",
	"s3://bucket?endpoint=http:/host":                        "endpoint is malformed",
	"s3://bucket?addressing=SECRET":                          "neither path nor virtual",
	"s3://bucket?region=eu west":                             "region",
	"s3://bucket/" + strings.Repeat("x", 900):                "longer than",
}

func TestBadAddressesAreNamed(t *testing.T) {
	clearEnv(t)
	for address, says := range badAddresses {
		_, err := location.Parse(address, "")
		if err == nil || !strings.Contains(err.Error(), says) || strings.Contains(strings.ReplaceAll(err.Error(), "AWS_SECRET", ""), "SECRET") {
			t.Errorf("%.50q gave %v, want an error about %q that shows no secret", address, err, says)
		}
	}
}

// Addresses are kept in the configuration, so each must read back as itself.
func FuzzParse(f *testing.F) {
	clearEnv(f)
	for address := range badAddresses {
		f.Add(address)
	}
	f.Add("s3://bucket/a b/?endpoint=[::1]:9000/x%2520y&profile=a%26b")
	f.Add("some/folder ")
	f.Fuzz(func(t *testing.T, address string) {
		l, err := location.Parse(address, "")
		if err != nil || len(l.String()) > 4096 {
			return
		}
		if again, err := location.Parse(l.String(), ""); again != l {
			t.Errorf("%q became %q, which reads as %q (%v)", address, l, again, err)
		}
	})
}

func TestPrepareDirectory(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "store")
	l := parse(t, path, "")
	storetest.Is(t, open(t, l).Put(t.Context(), "a", nil), backend.ErrNoStore)
	storetest.Check(t, l.Prepare(t.Context()))
	storetest.Check(t, open(t, l).Put(t.Context(), "a", nil))
	storetest.Says(t, l.Sub("../a").Prepare(t.Context()), "a file is in the way")
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the store is open to others: %v, %v", info, err)
	}
}

func TestMinIOOverTLS(t *testing.T) {
	minio := testenv.StartMinIO(t, testenv.WithTLS())
	minio.Setenv(t)
	bucket := "s3://" + minio.NewBucket(t).Name + "/"
	store, data := open(t, parse(t, bucket, "").Sub("a")), storetest.Bytes(1, 1<<20)
	storetest.Check(t, store.Put(t.Context(), "b", data))
	storetest.Want(t, open(t, parse(t, bucket, "")), "a/b", data)

	plain := open(t, parse(t, bucket, strings.TrimPrefix(minio.Endpoint, "https://")))
	storetest.Says(t, plain.List(t.Context(), "", "", nil), "write the endpoint with https://")

	t.Setenv("AWS_CA_BUNDLE", "")
	storetest.Says(t, open(t, parse(t, bucket, "")).Put(t.Context(), "a", nil), "not trusted", "AWS_CA_BUNDLE")
}

func TestCommaInAnEndpointsPathPartsNothing(t *testing.T) {
	for list, want := range map[string]int{"https://gw.example/a,b": 1, "gw/a,b,c": 1, "https://a/x,https://b/x": 2, "https://a/,b/": 2} {
		for _, loc := range []location.Location{parse(t, "s3://bucket?endpoint="+list, ""), parse(t, "s3://bucket", list)} {
			if got := strings.Count(loc.String(), "endpoint="); got != want {
				t.Errorf("%s gives %s", list, loc)
			}
		}
	}
	if parse(t, "s3://bucket?endpoint=a&profile=one", "").SharesEndpoint(parse(t, "s3://bucket?endpoint=a&profile=two", "")) {
		t.Error("two tenants of one server count as one cluster")
	}
}
