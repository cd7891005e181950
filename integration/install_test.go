package integration

import (
	"debug/elf"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"
)

// installedJob is the main job, with the porfs that is on the path. The test
// spoils the store between its two halves.
const (
	installedJobWrite = `
		mkdir job; cd job
		mkdir want; head -c 3M /dev/urandom >want/random; seq 50000 >want/text
		porfs mount --init "$1" mnt
		cp -a want mnt/
		porfs sync
		porfs audit run
		porfs umount mnt`
	installedJobRead = `
		cd job; rm -rf ~/.cache/porfs/volumes
		porfs mount "$1" mnt --audit-every off
		diff -r want mnt/want
		porfs audit run --no-repair && exit 1 || (($? == 4))
		porfs repair
		porfs audit run
		porfs audit status
		porfs umount mnt
		! mountpoint -q mnt`
)

func testInstalledJob(t *testing.T, s sandbox) {
	for _, user := range []string{"root", sandboxUser} {
		t.Run(user, func(t *testing.T) {
			bucket := newStore(t, minio)
			s.shAs(t, user, installedJobWrite, bucket.url)
			before := len(bucket.List(storePrefix + "segments/"))
			for _, o := range bucket.List(storePrefix + "segments/") {
				if strings.HasSuffix(o.Key, ".0") || strings.HasSuffix(o.Key, ".5") {
					bucket.Delete(o.Key)
				}
			}
			s.shAs(t, user, installedJobRead, bucket.url)
			if after := len(bucket.List(storePrefix + "segments/")); before == 0 || after < before {
				t.Errorf("%d pieces were stored, and %d are after the repair", before, after)
			}
		})
	}
}

func TestGoInstallFromGit(t *testing.T) {
	if !soak {
		t.Skip("it compiles all of porfs again; PORFS_SOAK=1 runs it, and TestPackages runs the same job")
	}
	s := newSandbox(t, goEnv(t, "GOMODCACHE")).withGo(t)
	// Go caches by version, so the commit has no tag that other code could reuse.
	commit := s.sh(t, `git init -qb main repo
		git -C repo --work-tree "$1" add -- '*.go' '*.s' '*.html' go.mod go.sum
		export GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.com,DATE=2026-01-01T00:00:00Z}
		git -C repo commit -qm test
		git -C repo rev-parse main
		git config --global url."file://$PWD/repo".insteadOf https://github.com/porfs/porfs
		GOBIN=/usr/local/bin GOPRIVATE=github.com/porfs go install github.com/porfs/porfs/cmd/porfs@main
		rm -r repo`, checkout(t))
	if out := s.sh(t, "/usr/local/bin/porfs version"); !strings.Contains(out, commit[:12]) {
		t.Errorf("the version does not name the commit: %s", out)
	}
	s.machine = s.with("PATH=/usr/local/bin:/usr/bin:/bin")
	testInstalledJob(t, s)
}

func TestPackages(t *testing.T) {
	// Without -trimpath, the build finds the tests' packages compiled.
	dist, arches := tempDir(t), scale([]string{runtime.GOARCH}, []string{"amd64", "arm64"})
	sh(t, checkout(t), scale("BUILD_FLAGS= ", "")+`VERSION=1.2.3 DIST=$1 cmd/porfs/packaging/build "${@:2}"`, append([]string{dist}, arches...)...)
	for _, arch := range arches {
		t.Run("tarball for "+arch, func(t *testing.T) { testTarball(t, filepath.Join(dist, "porfs_1.2.3_"+arch), arch) })
	}

	s := newSandbox(t)
	s.machine = s.with("PATH=/usr/sbin:/usr/bin:/sbin:/bin")
	// Small images tell dpkg to leave out manuals.
	s.sh(t, `rm -f /etc/dpkg/dpkg.cfg.d/*; dpkg --no-triggers -i "$1"`, filepath.Join(dist, "porfs_1.2.3_"+runtime.GOARCH+".deb"))
	t.Run("main job", func(t *testing.T) { testInstalledJob(t, s) })
	t.Run("completion", func(t *testing.T) {
		s.sh(t, `source /usr/share/bash-completion/completions/porfs; complete -p porfs; porfs __complete sna | grep ^snapshot`)
	})

	// From here on root's own home folder is used, as at boot.
	s.sh(t, `mount -t tmpfs tmpfs ~root; mkdir ~root/.aws /etc/porfs
		printf '[default]\naws_access_key_id = %s\naws_secret_access_key = %s\n' "$AWS_ACCESS_KEY_ID" "$AWS_SECRET_ACCESS_KEY" >~root/.aws/credentials`)
	for _, kind := range []string{"porfs", "fuse.porfs"} {
		t.Run("fstab with "+kind, func(t *testing.T) { testFstab(t, s, kind) })
	}
	t.Run("units are valid", func(t *testing.T) {
		if out := s.sh(t, `systemd-analyze verify --man=no porfs@a.service porfs-standby@a.service porfs-prover@a.service 2>&1`); strings.Contains(out, "porfs") {
			t.Error(out)
		}
	})
	t.Run("mount unit", func(t *testing.T) { testMountUnit(t, s) })
	t.Run("prover unit", func(t *testing.T) { testProverUnit(t, s) })
}

func testTarball(t *testing.T, name, arch string) {
	dir := tempDir(t)
	sh(t, dir, `mkdir tar; tar -C tar -xf "$1.tar.gz"; dpkg-deb -x "$1.deb" deb; diff -r -x zsh tar deb/usr
		test "$(dpkg-deb -f "$1.deb" Version Architecture | xargs)" = "Version: 1.2.3 Architecture: $2"
		cd tar; test sbin/mount.porfs -ef bin/porfs
		ls share/{zsh/site-functions/_porfs,fish/vendor_completions.d/porfs.fish,doc/porfs/{docs/format.md,examples/smb.conf}}
		zgrep -q -e --no-repair share/man/man1/porfs-audit-run.1.gz
		grep -q klauspost/reedsolomon share/doc/porfs/copyright`, name, arch)

	program := filepath.Join(dir, "tar", "bin", "porfs")
	f, err := elf.Open(program)
	check(t, err)
	defer f.Close()
	if f.Section(".interp") != nil || f.Section(".dynamic") != nil {
		t.Error("the binary is not static")
	}
	if arch != runtime.GOARCH {
		program = map[string]string{"amd64": "qemu-x86_64 ", "arm64": "qemu-aarch64 "}[arch] + program
	}
	if out := sh(t, dir, program+" version"); !strings.Contains(out, "porfs 1.2.3,") || !strings.Contains(out, arch) {
		t.Errorf("version says %s", out)
	}
}

// atBoot leaves a command none of the test's environment.
const atBoot = "env -i PATH=$PATH AWS_EC2_METADATA_DISABLED=true "

func testFstab(t *testing.T, s sandbox, kind string) {
	s.sh(t, `boot() { `+atBoot+`"$@"; }
		dir=/mnt/$2; mkdir $dir
		boot porfs init "$1" --endpoint "$AWS_ENDPOINT_URL"
		echo "$1 $dir $2 _netdev,nofail,noexec,x-systemd.mount-timeout=5min,cache-size=1G 0 0" >/etc/fstab

		[[ $2 != porfs ]] || boot mount --fake $dir # FUSE's own helper has no dry run
		if mountpoint -q $dir; then exit 1; fi
		boot mount $dir
		findmnt -t fuse.porfs -O noexec $dir
		echo kept >$dir/file
		boot mount -a
		test "$(grep -c " $dir " /proc/mounts)" = 1

		boot umount $dir
		boot mount -a
		grep kept $dir/file
		boot porfs umount $dir`, newStore(t, minio).url, kind)
}

// startUnit runs the command of an installed unit as systemd would, with the
// variables of its environment file. The channel tells how it ended.
func startUnit(t *testing.T, s sandbox, unit string, variables ...string) (stop func(), ended <-chan error) {
	t.Helper()
	text, err := os.ReadFile(s.outside("/usr/lib/systemd/system/" + unit))
	check(t, err)
	line := regexp.MustCompile(`(?m)^ExecStart=(.*)$`).FindSubmatch(text)[1]
	script := `echo $$ >unit.pid; exec ` + atBoot + `"$@" sh -c 'exec ` + string(line) + `'`
	cmd, done := s.shell(t.Context(), script, variables...), make(chan error, 1)
	log, err := os.Create(s.path("unit.log"))
	check(t, err)
	defer log.Close()
	cmd.Stderr = log
	check(t, cmd.Start())
	go func() { done <- cmd.Wait() }()
	t.Cleanup(func() {
		if t.Failed() {
			text, _ := os.ReadFile(log.Name())
			t.Logf("the unit's log:\n%s", text)
		}
	})
	return func() { s.sh(t, `kill -TERM "$(cat unit.pid)"`) }, done
}

// wantNotice reads the next message that a daemon has sent to its service manager.
func wantNotice(t *testing.T, systemd *net.UnixConn, want string) {
	t.Helper()
	check(t, systemd.SetReadDeadline(time.Now().Add(commandTimeout)))
	message := make([]byte, 256)
	n, err := systemd.Read(message)
	check(t, err)
	if string(message[:n]) != want {
		t.Fatalf("systemd was told %q, want %q", message[:n], want)
	}
}

func testMountUnit(t *testing.T, s sandbox) {
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: s.path("notify")})
	check(t, err)
	defer systemd.Close()

	bucket := newStore(t, minio)
	s.sh(t, atBoot+`PORFS_PASSPHRASE="$PORFS_PASSPHRASE" porfs init "$1" --endpoint "$AWS_ENDPOINT_URL"`, bucket.url)
	stop, ended := startUnit(t, s, "porfs@.service",
		"NOTIFY_SOCKET="+s.path("notify"), "STORE="+bucket.url, "DIR=/mnt/unit", "OPTIONS=--cache-size 1G --flush-every 1h")
	wantNotice(t, systemd, "READY=1")
	s.sh(t, `mountpoint /mnt/unit; echo uploaded >/mnt/unit/file`)
	stop()
	wantNotice(t, systemd, "STOPPING=1")
	check(t, <-ended)
	s.sh(t, `! mountpoint -q /mnt/unit`)

	other := newMachine(t)
	other.must("restore", bucket.url, "--to", other.path("restored"))
	wantFile(t, other.path("restored", "file"), []byte("uploaded\n"))
}

func testProverUnit(t *testing.T, s sandbox) {
	const token = "PORFS_PROVER_TOKEN=a-token-that-is-long-enough"
	m, bucket := newMachine(t, token), newStore(t, minio)
	mnt := m.mount(bucket.url, "--init", "--audit-every", "off")
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	mnt.umount()

	free, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	check(t, free.Close())
	address := free.Addr().String()
	// The unit's user has no home folder that it could write to.
	stop, ended := startUnit(t, s, "porfs-prover@.service", append(minio.Env(), token, "STORE="+bucket.url, "LISTEN="+address,
		"setpriv", "--reuid=61234", "--regid=61234", "--clear-groups")...)
	eventually(t, time.Minute, "the prover listens", func() bool {
		if len(ended) > 0 {
			t.Fatal("the prover has ended: ", <-ended)
		}
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	if out := m.must("audit", "run", "--prover", "http://"+address); !strings.Contains(out, "prover") {
		t.Errorf("the audit did not go through the prover:\n%s", out)
	}
	stop()
	check(t, <-ended)
}
