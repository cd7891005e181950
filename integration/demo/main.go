// Demo mounts a volume on a MinIO of its own, for trying porfs out:
//
//	go run ./integration/demo DIR
//
// It builds MinIO and porfs, keeps the server's data in DIR/minio and mounts on
// DIR/files. The server listens on loopback, and ends with the mount. Run
// again, it mounts the same volume.
package main

import (
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/porfs/porfs/integration/testenv"
)

const (
	bucket       = "demo"
	store        = "s3://" + bucket + "/volume"
	startTimeout = 2 * time.Minute
)

func main() {
	installOnly := flag.Bool("install", false, "only build MinIO")
	flag.Parse()
	if *installOnly != (flag.NArg() == 0) || flag.NArg() > 1 {
		fmt.Fprintln(os.Stderr, "usage: go run ./integration/demo DIR")
		os.Exit(2)
	}
	minio, err := testenv.Install()
	if err == nil && !*installOnly {
		err = run(minio, flag.Arg(0))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// A demo is a folder, and the environment of the programs that run in it.
type demo struct {
	dir string
	env []string
}

func (d demo) path(name string) string { return filepath.Join(d.dir, name) }

func run(minio, dir string) (err error) {
	var d demo
	if d.dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	porfs, files := d.path("porfs"), d.path("files")
	mounted := func() bool {
		ok, _ := mountinfo.Mounted(files)
		return ok
	}
	if mounted() {
		return fmt.Errorf("%s is mounted already", files)
	}
	if err := d.do("go", "build", "-o", porfs, "github.com/porfs/porfs/cmd/porfs"); err != nil {
		return err
	}
	server, err := d.startMinIO(minio)
	if err != nil {
		return err
	}
	if _, err = os.Stat(d.path("minio/" + bucket + "/volume")); errors.Is(err, os.ErrNotExist) {
		err = d.do(porfs, "init", store)
	}
	if err == nil {
		_, err = d.start("mount.log", mounted, "sh", "-c", `"$@"; kill $0`, strconv.Itoa(server.Pid), porfs, "mount", "--foreground", store, files)
	}
	if err != nil {
		_ = server.Kill()
		return err
	}
	fmt.Printf("Mounted %s on %s. Copy files there, and then try:\n\n", store, files)
	for _, command := range []string{"audit run", "audit status", "umount"} {
		fmt.Println("   ", porfs, command, files)
	}
	return nil
}

// startMinIO starts a server on a free port, and points the environment at it.
func (d *demo) startMinIO(binary string) (*os.Process, error) {
	// A folder at the top of its drive is a bucket to MinIO.
	if err := os.MkdirAll(d.path("minio/"+bucket), 0o700); err != nil {
		return nil, err
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	if err := l.Close(); err != nil {
		return nil, err
	}
	server := testenv.MinIO{Endpoint: "http://" + l.Addr().String(), AccessKey: "demo", SecretKey: rand.Text()}
	d.env = append(server.Env(), "MINIO_ROOT_USER="+server.AccessKey, "MINIO_ROOT_PASSWORD="+server.SecretKey,
		"MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CI_CD=1")
	ready := func() bool {
		answer, err := (&http.Client{Timeout: time.Second}).Get(server.Endpoint + "/minio/health/cluster")
		return err == nil && answer.Body.Close() == nil && answer.StatusCode == http.StatusOK
	}
	return d.start("minio.log", ready, binary, "server", "--quiet", "--address", l.Addr().String(), "--certs-dir", d.path("certs"), d.path("minio"))
}

// do runs a program on the user's terminal.
func (d demo) do(name string, args ...string) error {
	cmd := exec.Command(name, args...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = append(os.Environ(), d.env...), os.Stdin, os.Stdout, os.Stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s %s: %w", name, args[0], err)
	}
	return nil
}

// start starts a program that outlasts the demo, and waits until it is ready.
func (d demo) start(logName string, ready func() bool, name string, args ...string) (*os.Process, error) {
	log, err := os.Create(d.path(logName))
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(name, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), d.env...), log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for timeout := time.After(startTimeout); !ready(); {
		select {
		case err := <-ended:
			return nil, errors.Join(fmt.Errorf("a program ended early; %s says why", log.Name()), err)
		case <-timeout:
			_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM)
			return nil, fmt.Errorf("a program did not get ready; %s may say why", log.Name())
		case <-time.After(20 * time.Millisecond):
		}
	}
	return cmd.Process, nil
}
