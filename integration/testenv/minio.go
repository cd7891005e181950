// Package testenv runs the servers that tests talk to: a real MinIO, and a proxy
// that counts and disturbs its traffic. Both listen on loopback only. It imports
// nothing of porfs, so what it observes is independent of the code under test.
package testenv

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

const (
	region       = "us-east-1"
	startTimeout = 2 * time.Minute
	stopTimeout  = 10 * time.Second
)

// A MinIO is a server with its own port, data folder and credentials.
type MinIO struct {
	Endpoint  string // its URL
	AccessKey string
	SecretKey string
	CAFile    string     // signs its certificate; empty without WithTLS
	Client    *s3.Client // a plain SDK client

	binary, dir, address string
	tls                  bool
	env                  []string
	transport            *http.Transport

	mu      sync.Mutex
	process *os.Process   // nil while stopped
	exited  chan struct{} // closed when process has been waited for
}

// An Option changes how a MinIO is set up.
type Option func(*MinIO)

// WithTLS serves HTTPS, with a certificate from a private CA.
func WithTLS() Option { return func(m *MinIO) { m.tls = true } }

// InMemory keeps the server's data off the disk, which its clients then have to themselves.
func InMemory() Option { return func(m *MinIO) { m.dir = "/dev/shm" } }

// WithServerEnv adds NAME=value settings to the server's environment.
func WithServerEnv(env ...string) Option { return func(m *MinIO) { m.env = append(m.env, env...) } }

// StartMinIO starts a server that lasts until the end of the test.
func StartMinIO(t testing.TB, opts ...Option) *MinIO {
	t.Helper()
	m, err := NewMinIO(opts...)
	check(t, err)
	t.Cleanup(m.Close)
	return m
}

// NewMinIO starts a server for TestMain, which must Close it. Should the test
// process die first, the server dies with it.
func NewMinIO(opts ...Option) (*MinIO, error) {
	m := &MinIO{AccessKey: "porfs-test", SecretKey: rand.Text(), transport: &http.Transport{MaxIdleConnsPerHost: 128, DisableCompression: true}}
	for _, opt := range opts {
		opt(m)
	}
	var err error
	if m.binary, err = Install(); err != nil {
		return nil, err
	}
	if m.dir, err = os.MkdirTemp(m.dir, "porfs-minio-"); err != nil {
		return nil, err
	}
	if m.tls {
		err = m.makeCertificates()
	}
	if err == nil {
		// Another process can take the port before the server does.
		for range 3 {
			if err = m.startOnFreePort(); err == nil {
				return m, nil
			}
		}
	}
	m.Close()
	return nil, err
}

func (m *MinIO) startOnFreePort() error {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	m.address = l.Addr().String()
	if err := l.Close(); err != nil {
		return err
	}
	m.Endpoint = "http://" + m.address
	if m.tls {
		m.Endpoint = "https://" + m.address
	}
	m.Client = s3.New(s3.Options{
		BaseEndpoint:               &m.Endpoint,
		UsePathStyle:               true,
		Region:                     region,
		Credentials:                credentials.NewStaticCredentialsProvider(m.AccessKey, m.SecretKey, ""),
		HTTPClient:                 &http.Client{Transport: m.transport},
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenRequired,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenRequired,
	})
	return m.start()
}

// Start starts a stopped server again, on the same port and with its data.
func (m *MinIO) Start(t testing.TB) {
	t.Helper()
	check(t, m.start())
}

func (m *MinIO) start() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.process != nil {
		return nil
	}
	log, err := os.Create(filepath.Join(m.dir, "log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(m.binary, "server", "--quiet", "--address", m.address, "--certs-dir", m.certsDir(), m.dataDir())
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Env = append([]string{
		"HOME=" + m.dir, "MINIO_ROOT_USER=" + m.AccessKey, "MINIO_ROOT_PASSWORD=" + m.SecretKey,
		"MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CI_CD=1", "AWS_EC2_METADATA_DISABLED=true",
	}, m.env...)

	exited, err := startTied(cmd)
	if err != nil {
		return fmt.Errorf("start MinIO: %w", err)
	}
	m.process, m.exited = cmd.Process, exited
	if err := m.awaitReady(); err != nil {
		m.stopLocked(syscall.SIGKILL)
		text, _ := os.ReadFile(log.Name())
		return fmt.Errorf("start MinIO: %w\n%s", err, text)
	}
	return nil
}

// startTied starts a server that dies with this process. The channel is closed when it has been waited for.
func startTied(cmd *exec.Cmd) (chan struct{}, error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	started, exited := make(chan error), make(chan struct{})
	go func() {
		// Pdeathsig fires when the starting thread ends, so that thread is kept.
		runtime.LockOSThread()
		defer close(exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait()
		}
	}()
	return exited, <-started
}

// awaitReady waits for a signed request to succeed, which also shows that the
// port is this server's.
func (m *MinIO) awaitReady() error {
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	for {
		_, err := m.Client.ListBuckets(ctx, &s3.ListBucketsInput{}, func(o *s3.Options) { o.Retryer = aws.NopRetryer{} })
		if err == nil {
			return nil
		}
		select {
		case <-m.exited:
			return errors.New("it exited")
		case <-ctx.Done():
			return err
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// ReportsQuorum reports whether the server says that it has its quorum, which it
// begins to do a moment after it serves requests.
func (m *MinIO) ReportsQuorum() bool { return reportsQuorum(m.Endpoint) }

func reportsQuorum(endpoint string) bool {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: stopTimeout}
	answer, err := client.Get(endpoint + "/minio/health/cluster")
	if err != nil {
		return false
	}
	defer answer.Body.Close()
	return answer.StatusCode == http.StatusOK
}

// Stop ends the server in good order, and waits for it.
func (m *MinIO) Stop() { m.stop(syscall.SIGTERM) }

// Kill ends the server at once, and waits for it.
func (m *MinIO) Kill() { m.stop(syscall.SIGKILL) }

func (m *MinIO) stop(sig syscall.Signal) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.stopLocked(sig)
}

func (m *MinIO) stopLocked(sig syscall.Signal) {
	if m.process == nil {
		return
	}
	m.transport.CloseIdleConnections()
	_ = m.process.Signal(sig) // fails only if it has exited
	select {
	case <-m.exited:
	case <-time.After(stopTimeout):
		_ = m.process.Kill()
		<-m.exited
	}
	m.process = nil
}

// Wipe replaces the server with an empty one on the same port: all buckets go.
func (m *MinIO) Wipe(t testing.TB) {
	t.Helper()
	m.Kill()
	check(t, os.RemoveAll(m.dataDir()))
	m.Start(t)
}

// Close ends the server and deletes its data.
func (m *MinIO) Close() {
	m.Kill()
	_ = os.RemoveAll(m.dir)
}

// Env returns the NAME=value settings that point a process at this server, and
// at nothing else. They belong last, to override the user's own.
func (m *MinIO) Env() []string { return m.envFor(m.Endpoint) }

// Setenv applies Env to this process until the end of the test.
func (m *MinIO) Setenv(t testing.TB) {
	for _, setting := range m.Env() {
		name, value, _ := strings.Cut(setting, "=")
		t.Setenv(name, value)
	}
}

func (m *MinIO) envFor(endpoint string) []string {
	return []string{
		"AWS_ENDPOINT_URL=" + endpoint,
		"AWS_ACCESS_KEY_ID=" + m.AccessKey,
		"AWS_SECRET_ACCESS_KEY=" + m.SecretKey,
		"AWS_CA_BUNDLE=" + m.CAFile,
		"AWS_EC2_METADATA_DISABLED=true",
		"AWS_CONFIG_FILE=" + os.DevNull,
		"AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
		"AWS_ENDPOINT_URL_S3=", "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS=", "AWS_SESSION_TOKEN=",
		"AWS_PROFILE=", "AWS_DEFAULT_PROFILE=", "AWS_REGION=", "AWS_DEFAULT_REGION=",
		"AWS_CONTAINER_CREDENTIALS_FULL_URI=", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=", "AWS_WEB_IDENTITY_TOKEN_FILE=",
	}
}

func (m *MinIO) dataDir() string  { return filepath.Join(m.dir, "data") }
func (m *MinIO) certsDir() string { return filepath.Join(m.dir, "certs") }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
