package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
)

// MinIO stays out of go.mod: it is under the AGPL, and only a test server.
const minioModule = "github.com/minio/minio@v0.0.0-20260212201848-7aac2a2c5b7c"

// Install returns the path of the MinIO binary in the user's cache, and builds
// it first if it is not there. That takes some minutes. PORFS_MINIO names a
// binary to use instead.
func Install() (string, error) {
	if binary := os.Getenv("PORFS_MINIO"); binary != "" {
		return binary, nil
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("install MinIO: %w", err)
	}
	binary := filepath.Join(cache, "porfs", "tools", "minio")
	if _, err := os.Stat(binary); err == nil {
		return binary, nil
	}
	if err := install(binary); err != nil {
		return "", fmt.Errorf("install MinIO at %s: %w", binary, err)
	}
	return binary, nil
}

func install(binary string) error {
	if err := os.MkdirAll(filepath.Dir(binary), 0o755); err != nil {
		return err
	}
	// The test binaries of several packages get here at once.
	lock, err := os.OpenFile(binary+".lock", os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	if _, err := os.Stat(binary); err == nil {
		return nil
	}
	temp, err := os.MkdirTemp(filepath.Dir(binary), "minio-build-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(temp) }()

	fmt.Fprintf(os.Stderr, "Building MinIO into %s. This takes some minutes, once.\n", binary)
	cmd := exec.Command("go", "install", "-ldflags=-s -w", minioModule)
	cmd.Dir = temp
	cmd.Env = append(os.Environ(), "GOBIN="+temp, "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go install %s: %w\n%s", minioModule, err, out)
	}
	return os.Rename(filepath.Join(temp, "minio"), binary)
}
