//go:build sharing

package integration

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestSharingShowsPreviousVersions(t *testing.T) {
	s := newSite(t, "", `sed -n '/^\[photos]/,$p' /etc/samba/smb.conf | sed 's|^\[photos]|[trips]|; s|path = .*|&/trips|' >trips.conf
		cat trips.conf >>/etc/samba/smb.conf`)
	s.do(`for version in named scheduled current; do echo $version >$version; done`)
	s.smbclient("photos", "mkdir trips; put named trips/rome; put named trips/deleted")
	if out := s.smbclient("photos", "allinfo trips/rome"); strings.Contains(out, "@GMT") {
		t.Fatal("there is a version without a snapshot:\n", out)
	}
	s.do(`porfs snapshot create $1 'before/after'`, shared)
	taken := time.Now().Unix()
	s.smbclient("photos", "put scheduled trips/rome; del trips/deleted")
	eventually(t, time.Minute, "a second has passed", func() bool { return time.Now().Unix() > taken })
	s.do(`porfs snapshot schedule $1 --hourly 24`, shared)
	s.until("the schedule has taken a snapshot", `ls -d `+shared+`/.snapshots/auto-*`)
	s.do(`porfs snapshot schedule $1 --off`, shared)
	s.smbclient("photos", "put current trips/rome")
	s.systemctl("restart porfs@photos")
	s.untilServing()

	var versions []string
	for share, folder := range map[string]string{"photos": "/trips/", "trips": "/"} {
		versions = regexp.MustCompile(`(?m)^@GMT-\S+`).FindAllString(s.smbclient(share, "allinfo "+folder+"rome"), -1)
		if len(versions) != 2 {
			t.Fatalf("%s has the versions %q", share, versions)
		}
		for i, want := range []string{"scheduled\n", "named\n"} {
			s.smbclient(share, "get "+versions[i]+folder+"rome fetched")
			wantFile(t, s.path("fetched"), []byte(want))
		}
		s.smbclient(share, "ls "+versions[1]+folder+"*", "deleted")
		s.smbclient(share, "put current "+versions[1]+folder+"rome", "NT_STATUS_")
		s.smbclient(share, "scopy "+versions[1]+folder+"deleted "+folder+share)
		wantFile(t, s.file("trips/"+share), []byte("named\n"))
	}
	wantFile(t, s.file("trips/rome"), []byte("current\n"))
	s.do(`porfs snapshot delete $1 'before/after'`, shared)
	if out := s.smbclient("trips", "allinfo rome", versions[0]); strings.Contains(out, versions[1]) {
		t.Error("a deleted snapshot is still a version:\n", out)
	}
}

func TestSharingLocks(t *testing.T) {
	s := newSite(t, "", "")
	s.do(`umask 0; echo 0123456789 | tee $1/{ranges,whole}`, shared)
	// libnfs loses count of its requests after one lock, so each gets a client of its own.
	protocols := []struct {
		connect       func() *client
		open, refusal string
	}{
		{s.smb, "open ranges", "STATUS_LOCK_NOT_GRANTED"},
		{func() *client { return s.nfs(nfs4) }, "open /ranges", "NFS4ERR_DENIED"},
	}
	wantLocked := func() {
		t.Helper()
		for _, p := range protocols {
			refused := p.connect()
			refused.do(p.open)
			refused.fails("lock 3 2", p.refusal)
			p.connect().do(p.open, "lock 4 2", "unlock 4 2")
		}
	}
	local := openFD(t, s.file("ranges"), unix.O_RDWR)
	lockLocally := func() error {
		return unix.FcntlFlock(uintptr(local), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 3, Len: 1})
	}
	for _, p := range protocols {
		holder := p.connect()
		holder.do(p.open, "lock 2 2")
		wantErrno(t, "a local lock", lockLocally(), unix.EAGAIN)
		wantLocked()
		holder.do("unlock 2 2")
	}
	check(t, lockLocally())
	wantLocked()

	// Share modes bind only Samba's own clients.
	s.smb().do("exclusive whole")
	s.do(`smbstatus --locks | grep -E ' NONE +/mnt/photos +whole'`) // with an oplock, Windows would keep its locks to itself
	s.smb().fails("open whole", "STATUS_SHARING_VIOLATION")
	s.nfs(nfs4).do("open /whole", "write 0 x")
}

func TestSharingShowsEachSideTheOthersChanges(t *testing.T) {
	s := newSite(t, "", "")
	v3, v4, smb := s.nfs(nfs3), s.nfs(nfs4), s.smb()
	listing := func() string { return s.do(`nfs-ls "$1" | awk '{print $NF}' | sort | xargs`, nfs4) }
	v3.do("create /file", "write 0 nfs")
	v4.want("stat /file", "3")
	listing()
	smb.do("open file")
	smb.want("read 0 3", "nfs")
	smb.do("write 0 samba", "close")
	v3.want("stat /file", "5")
	v4.want("stat /file", "5")
	v3.want("read 0 5", "samba")
	s.smbclient("photos", "rename file moved; mkdir folder")
	v3.fails("stat /file", "NOENT")
	if got := listing(); got != "folder moved\n" {
		t.Errorf("NFS lists %s", got)
	}
	s.do(`touch -r $1 before; touch $1/synced; touch -r before $1`, shared) // as rsync does
	if got := listing(); got != "folder moved synced\n" {
		t.Errorf("after the folder's time was put back, NFS lists %s", got)
	}
	s.do(`(cd $1/folder; seq 3000 | xargs touch); diff <(seq 3000) <(nfs-ls "$2"/folder | awk '{print $NF}' | sort -n)`, shared, nfs3)

	// Samba hears of other changes through inotify.
	s.do(`timeout 60 stdbuf -oL smbclient //127.0.0.1/photos -c 'notify /' &>notified </dev/null &`)
	eventually(t, time.Minute, "an SMB client is told of a change over NFS", func() bool {
		v3.do("create /news", "unlink /news")
		return strings.Contains(s.do("cat notified"), " news")
	})
}

func TestSharingKeepsWhatWindowsStores(t *testing.T) {
	const size, denied = 8 << 20, "ACL:S-1-5-21-1-2-3-4:DENIED/0x0/D"
	s := newSite(t, "", "")
	writeRandom(t, s.path("big"), 1, size)
	s.do(`echo remark >small`)
	s.smbclient("photos", "put big Mixed.txt; put small Mixed.txt:note")
	s.smbclient("photos", "put big Mixed.txt:big", "NT_STATUS_FILE_SYSTEM_LIMITATION")
	s.smbclient("photos", "setmode Mixed.txt +hs; utimes Mixed.txt 2001:02:03-04:05:06 -1 -1 -1")
	s.do(`smbcacls //127.0.0.1/photos Mixed.txt --add "$1"`, denied)
	const stored = `porfs sync $1 >/dev/null; du -sb store | cut -f1`
	before := strings.TrimSpace(s.do(stored, shared))
	s.smbclient("photos", "scopy Mixed.txt copy")
	s.do(`(($(`+stored+`) - $2 < $3 / 8))`, shared, before, fmt.Sprint(size))

	// All of it is in the volume.
	s.systemctl("stop porfs@photos")
	s.startAsAnotherMachine("")
	s.smbclient("photos", "allinfo MIXED.TXT", "attributes: HSA", "[:note:$DATA], 7 bytes", "Feb  3 04:05:06 2001")
	s.smbclient("photos", "get mixed.txt:note note; get COPY copy")
	wantFile(t, s.path("note"), []byte("remark\n"))
	wantRandom(t, s.path("copy"), 1, size)
	s.do(`smbcacls //127.0.0.1/photos Mixed.txt | grep -F "$1"; getfattr -n security.NTACL $2/Mixed.txt`, denied, shared)
}

func TestSharingAndPOSIXACLs(t *testing.T) {
	s := newSite(t, "", "")
	s.do(`cd $1; echo text | tee allowed denied; chmod 600 allowed; chmod 666 denied
		setfacl -m "u:$USER:rw" allowed; setfacl -m "u:$USER:-" denied`, shared)
	s.smbclient("photos", "get allowed -", "text")
	s.smbclient("photos", "get denied -", "NT_STATUS_ACCESS_DENIED")

	// Debian builds Ganesha without ACLs, so it goes by the mode. The manual warns of that.
	c := s.nfs(nfs4 + strings.TrimSpace(s.do(`echo "&uid=$(id -u "$USER")&gid=$(id -g "$USER")"`)))
	c.fails("open /allowed", "NFS4ERR_ACCESS")
	c.do("open /denied")
	c.want("read 0 4", "text")
}

func TestSharingHasOneVolumeForEachGanesha(t *testing.T) {
	s := newSite(t, "", `export_as() { sed -n '/^EXPORT/,/^}/p' shipped | sed "s|Id = 1|Id = $1|; s|/mnt/photos|$2|; s|= /photos|= /$1|"; }
		cp /etc/ganesha/ganesha.conf shipped
		{ export_as 2 /mnt/photos/trips; export_as 3 /mnt/second; } >>/etc/ganesha/ganesha.conf`)
	s.do(`mkdir $1/trips; echo text >$1/trips/rome; porfs mount --init "$PWD/second" /mnt/second`, shared)
	if ids := strings.Fields(s.do(`stat -fc %i $1 /mnt/second`, shared)); !slices.Equal(ids, []string{"0", "0"}) {
		t.Errorf("FUSE now gives filesystems an id: %q", ids)
	}
	s.systemctl("restart nfs-ganesha")
	s.untilServing()
	s.nfs("nfs://127.0.0.1/2?version=4").want("stat /rome", "5")
	s.do(`grep 'resolve_posix_filesystem(/mnt/second) returned File exists' /var/log/ganesha/ganesha.log`)
}
