//go:build sharing

package integration

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// A site is a file server that has been set up as docs/sharing.md says, in a sandbox whose
// only network is its own loopback. So the configurations that we ship run as they are,
// under a real systemd and with Debian's units.
type site struct {
	sandbox
	t     *testing.T
	store string
}

const (
	shared = "/mnt/photos"
	nfs3   = "nfs://127.0.0.1" + shared
	nfs4   = "nfs://127.0.0.1/photos?version=4"
)

const siteSetup = `ip link set lo up
	install "$1" /usr/bin/porfs
	ln -s "$2"/integration/testdata/sharing /run/testdata
	gcc -o /run/nfs /run/testdata/nfs.c -lnfs
	porfs init "$3"

	cd "$2"/cmd/porfs/packaging
	install -Dm 644 -t /etc/systemd/sharing porfs@.service
	install -Dm 644 -t /etc/systemd/sharing/smbd.service.d sharing/porfs.conf
	install -Dm 644 -t /etc/systemd/sharing/nfs-ganesha.service.d sharing/porfs.conf
	cp sharing/smb.conf /etc/samba
	cp sharing/ganesha.conf /etc/ganesha
	rm -rf /var/lib/nfs/ganesha/* /var/lib/samba/private/passdb.tdb /var/log/{ganesha,samba}/*
	mkdir -p /etc/porfs
	printf 'STORE=%s\nDIR=/mnt/photos\nOPTIONS=%s\n' "$3" "$4" >/etc/porfs/photos.env
	printenv PASSWD PASSWD | smbpasswd -as "$USER"`

// newSite takes flags of porfs mount, and a script that adds to the configuration.
func newSite(t *testing.T, flags, configure string) *site {
	t.Helper()
	t.Parallel()
	// This comes first, so that it is removed after the sandbox has ended.
	cgroup := newCgroup(t)
	s := &site{sandbox: startSandbox(t, syscall.CLONE_NEWNET), t: t}
	s.store = s.path("store")
	s.machine = s.with("XDG_RUNTIME_DIR=/run", "USER="+sandboxUser, "PASSWD=a password for Samba")
	s.do(siteSetup, binary, checkout(t), s.store, flags)
	s.do(configure+"\n"+`setsid -f bash /run/testdata/boot "$1" &>systemd.log </dev/null`, cgroup)
	t.Cleanup(func() {
		if t.Failed() {
			logs, _ := s.try(`tail -n 25 systemd.log /var/log/ganesha/* /var/log/samba/log.smbd`)
			t.Log(logs)
		}
	})
	s.until("systemd answers", `systemctl --user show-environment`)
	s.systemctl("add-wants porfs@photos.service smbd.service nfs-ganesha.service")
	s.systemctl("start porfs@photos")
	s.do(`chmod 777 ` + shared)
	s.untilServing()
	return s
}

// newCgroup returns a control group for a systemd to manage.
func newCgroup(t *testing.T) string {
	t.Helper()
	top := strings.TrimSpace(sh(t, "/", `findmnt -nfo TARGET -t cgroup2`))
	own := strings.TrimSpace(sh(t, "/", `sed -n 's/^0:://p' /proc/self/cgroup`))
	dir, err := os.MkdirTemp(filepath.Join(top, own), "porfs-test-")
	check(t, err)
	t.Cleanup(func() { sh(t, "/", `find "$1" -depth -type d -delete`, dir) })
	return dir
}

func (s *site) do(script string, args ...string) string {
	s.t.Helper()
	return s.sh(s.t, script, args...)
}

// try runs a script that may fail, and returns all that it has printed.
func (s *site) try(script string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	out, err := s.shell(ctx, script, args...).CombinedOutput()
	return string(out), err
}

func (s *site) until(what, script string) {
	s.t.Helper()
	eventually(s.t, time.Minute, what, func() bool { return errorOf(s.try(script)) == nil })
}

func (s *site) systemctl(words string) {
	s.t.Helper()
	s.do("systemctl --user " + words)
}

func (s *site) untilServing() {
	s.t.Helper()
	s.until("both servers answer", `smbclient //127.0.0.1/photos -c ls; /run/nfs `+nfs3+` </dev/null`)
}

// crash kills porfs alone.
func (s *site) crash() {
	s.t.Helper()
	s.do(`kill -KILL "$(systemctl --user show -P MainPID porfs@photos)"`)
}

// startAsAnotherMachine starts the stopped services with the same configuration, and none of their state.
func (s *site) startAsAnotherMachine(flags string) {
	s.t.Helper()
	s.do(`rm -r /var/lib/nfs/ganesha/*
		sed -i "s|^OPTIONS=.*|OPTIONS=--home $PWD/second --cache-dir $PWD/second-cache $1|" /etc/porfs/photos.env`, flags)
	s.systemctl("start porfs@photos")
	s.untilServing()
}

// file returns the name by which the test reaches a file of the mount.
func (s *site) file(name string) string { return s.outside(filepath.Join(shared, name)) }

// smbclient runs commands on a share, and fails the test unless the output has all that is wanted.
func (s *site) smbclient(share, commands string, want ...string) string {
	s.t.Helper()
	out, err := s.try(`smbclient //127.0.0.1/"$1" -c "$2"`, share, commands)
	if (err != nil || strings.Contains(out, "NT_STATUS_")) && !strings.Contains(strings.Join(want, ""), "NT_STATUS_") {
		s.t.Fatalf("smbclient %q: %v\n%s", commands, err, out)
	}
	for _, text := range want {
		if !strings.Contains(out, text) {
			s.t.Fatalf("smbclient %q does not say %q:\n%s", commands, text, out)
		}
	}
	return out
}

// A client is one of the programs in testdata/sharing, which hold a file open.
type client struct {
	t       *testing.T
	in      io.Writer
	answers *bufio.Reader
}

func (s *site) nfs(url string) *client { return s.client(`exec /run/nfs "$1"`, url) }
func (s *site) smb() *client           { return s.client(`exec /usr/bin/python3 /run/testdata/smb.py photos`) }

func (s *site) client(script string, args ...string) *client {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), commandTimeout)
	cmd := s.shell(ctx, script, args...)
	cmd.WaitDelay = 10 * time.Second
	in, err := cmd.StdinPipe()
	check(s.t, err)
	out, err := cmd.StdoutPipe()
	check(s.t, err)
	// Killing nsenter would leave its child to this machine's init, and the sandbox would wait for that.
	cmd.Cancel = func() error { return errors.Join(in.Close(), out.Close()) }
	check(s.t, cmd.Start())
	s.t.Cleanup(func() {
		cancel()
		_ = cmd.Wait()
	})
	c := &client{s.t, in, bufio.NewReader(out)}
	if line, _ := c.answers.ReadString('\n'); line != "ok\n" {
		s.t.Fatalf("%s %q says %q", script, args, line)
	}
	return c
}

func (c *client) try(command string) (string, error) {
	if _, err := fmt.Fprintln(c.in, command); err != nil {
		return "", err
	}
	line, err := c.answers.ReadString('\n')
	result, ok := strings.CutPrefix(strings.TrimSuffix(line, "\n"), "ok ")
	if err == nil && !ok {
		err = errors.New(result)
	}
	return result, err
}

// do returns the result of the last command.
func (c *client) do(commands ...string) (result string) {
	c.t.Helper()
	for _, command := range commands {
		var err error
		if result, err = c.try(command); err != nil {
			c.t.Fatalf("%s: %v", command, err)
		}
	}
	return result
}

func (c *client) want(command, want string) {
	c.t.Helper()
	if got := c.do(command); got != want {
		c.t.Fatalf("%s gives %q, want %q", command, got, want)
	}
}

func (c *client) fails(command, reason string) {
	c.t.Helper()
	if got, err := c.try(command); err == nil || !strings.Contains(err.Error(), reason) {
		c.t.Fatalf("%s gives %q, %v; want %s", command, got, err, reason)
	}
}
