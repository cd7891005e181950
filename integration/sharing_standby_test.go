//go:build sharing

package integration

import "testing"

// The site's machine becomes the standby, as docs/scale.md sets one up, and another writes meanwhile.
func TestSharingStartsOnAStandbyWhenThatTakesOver(t *testing.T) {
	s := newSite(t, "", shortGrace)
	s.do(`echo first >$1/file; chmod 666 $1/file`, shared)
	held := s.nfs(nfs3)
	held.do("open /file")
	s.systemctl("stop porfs@photos")
	s.do(`porfs mount --home other --cache-dir other-cache --wait "$1" /mnt/other
		install -m 644 "$2"/cmd/porfs/packaging/porfs-standby@.service /etc/systemd/sharing
		sed -i 's/porfs@/porfs-standby@/' /etc/systemd/sharing/*.d/porfs.conf
		printf '[Unit]\nWants=porfs-standby@photos.service\n' >/etc/systemd/sharing/booted.target`, s.store, checkout(t))
	s.systemctl("daemon-reload")
	s.systemctl("add-wants porfs-standby@photos.service smbd.service nfs-ganesha.service")
	s.systemctl("start booted.target") // which must not wait for the takeover
	wantStandby := func() {
		s.until("it stands by", `systemctl --user show -P StatusText porfs-standby@photos | grep Standing; grep -x "$(cat /mnt/other/file)" `+shared+`/file`)
		s.do(`if systemctl --user is-active smbd nfs-ganesha; then exit 1; fi`)
	}
	wantStandby()

	s.do(`echo later >/mnt/other/file; porfs umount --home other /mnt/other`)
	s.untilServing()
	held.want("read 0 5", "later")
	held.do("write 0 third")
	s.smbclient("photos", "get file -", "third")

	// Once it has been replaced, it stops its servers and comes back as the standby.
	s.do(`porfs sync $1; porfs mount --home other --cache-dir other-cache --takeover "$2" /mnt/other`, shared, s.store)
	wantStandby()
	s.systemctl("stop porfs-standby@photos")
	s.do(`porfs umount --home other /mnt/other; test -z "$(ls -A $1)"`, shared)
}
