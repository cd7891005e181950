package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/porfs/porfs/integration/testenv"
)

var (
	binary string         // the porfs under test
	minio  *testenv.MinIO // shared; a test that stops a server starts its own
	soak   = os.Getenv("PORFS_SOAK") == "1"
)

func TestMain(m *testing.M) {
	code, err := runTests(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(code)
}

func runTests(m *testing.M) (int, error) {
	dir, err := os.MkdirTemp("", "porfs-bin-")
	if err != nil {
		return 1, err
	}
	defer os.RemoveAll(dir)
	if err := os.Chmod(dir, 0o755); err != nil {
		return 1, err
	}
	if binary = os.Getenv("PORFS_BINARY"); binary == "" {
		binary = filepath.Join(dir, "porfs")
		if err := build(binary); err != nil {
			return 1, err
		}
	}
	if minio, err = testenv.NewMinIO(); err != nil {
		return 1, err
	}
	defer minio.Close()
	return m.Run(), nil
}

func build(output string, flags ...string) error {
	args := append(append([]string{"build", "-o", output}, flags...), "github.com/porfs/porfs/cmd/porfs")
	if out, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("building porfs: %w\n%s", err, out)
	}
	return nil
}

// scale returns the size of a series: short, unless this is a soak.
func scale[T any](short, long T) T {
	if soak {
		return long
	}
	return short
}
