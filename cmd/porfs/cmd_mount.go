package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/cmd/porfs/internal/daemon"
	"github.com/porfs/porfs/cmd/porfs/internal/mounts"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
	"github.com/porfs/porfs/fs"
)

// minSpoolSize is the largest write that the kernel sends.
const minSpoolSize = 1 << 20

// A mountCommand is the flags and arguments of one mount.
type mountCommand struct {
	*globals
	init, foreground, readOnly, quiet bool
	offline, wait                     bool
	snapshot, cacheDir, fsync         string
	cacheSize, spoolSize              units.Size
	limitUpload, limitDownload        units.Rate
	flushEvery, grace                 units.Duration
	options                           []string
	fake                              bool
	namespace                         string
	create                            initFlags
	audit                             auditFlags

	// The rest is set by prepare.
	dir    string // canonical
	kernel fs.MountOptions
	audits daemon.Audits
}

func newMountCommand(g *globals) *cobra.Command {
	m := &mountCommand{
		globals: g, cacheSize: fs.DefaultCacheSize, spoolSize: fs.DefaultSpoolSize,
		flushEvery: units.Duration(fs.DefaultFlushEvery), grace: units.Duration(fs.DefaultGrace),
	}
	cmd := &cobra.Command{
		Use:   "mount STORE DIR",
		Short: "Mount a volume",
		Long: `Mount the volume in STORE on DIR, and return once it is ready. A daemon then
uploads, audits, repairs and collects garbage until DIR is unmounted.

One machine at a time can write. Any number can mount with --read-only.
With --wait, the mount is read-only while another machine writes, and takes
over when that one unmounts or dies.

-o takes the options of mount(8), and any flag below as name=value.`,
		Example: `  porfs mount --init ./store ./mnt
  porfs mount s3://photos/2026 ~/photos --endpoint minio.example.com:9000
  porfs mount s3://photos/2026 /mnt/old --snapshot monday`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if m.namespace != "" {
				if err := daemon.EnterNamespace(m.namespace); err != nil {
					return err
				}
			}
			if err := m.prepare(cmd.Flags(), args[0], args[1]); err != nil {
				return err
			}
			return m.run(cmd.Context(), args[0])
		},
	}
	f := cmd.Flags()
	f.BoolVar(&m.init, "init", false, "make a volume if the store has none")
	f.BoolVarP(&m.foreground, "foreground", "f", false, "stay until unmounted, and log to standard error")
	f.BoolVar(&m.readOnly, "read-only", false, "follow the writer's changes, and write nothing to the store")
	f.BoolVar(&m.offline, "offline", false, "mount even if the store is out of reach; changes wait on this machine")
	f.BoolVar(&m.wait, "wait", false, "be a standby while another machine writes, and become the writer when it stops")
	f.StringVar(&m.snapshot, "snapshot", "", "mount the snapshot of this `name`, read-only")
	f.StringArrayVarP(&m.options, "options", "o", nil, "mount `options`, separated by commas")
	f.StringVar(&m.cacheDir, "cache-dir", "", "`folder` for the cache (default ~/.cache/porfs/volumes)")
	f.Var(&m.cacheSize, "cache-size", "limit of the cache of what was read or uploaded")
	f.Var(&m.spoolSize, "spool-size", "writers wait when this much is not yet uploaded")
	f.Var(&m.limitUpload, "limit-upload", "most that is sent to the stores, as in 2MiB/s or 20Mbit/s")
	f.Var(&m.limitDownload, "limit-download", "most that is fetched from the stores, audits and repair included")
	f.Var(&m.flushEvery, "flush-every", "time within which changes are sent to the store")
	f.StringVar(&m.fsync, "fsync", "local", "`where` fsync makes data durable: local or remote")
	f.Var(&m.grace, "grace", "time that garbage stays in the store, for readers on other machines")
	f.BoolVarP(&m.quiet, "quiet", "q", false, "print nothing unless something is wrong")
	f.BoolVar(&m.fake, "fake", false, "check the options and the mount point, and mount nothing")
	f.StringVarP(&m.namespace, "namespace", "N", "", "mount in the mount namespace of this `file`")
	f.Lookup("fake").Hidden, f.Lookup("namespace").Hidden = true, true // they are for mount(8)
	m.create.add(f)
	m.audit.add(f)
	return cmd
}

// prepare finds the mistakes that show without opening anything.
func (m *mountCommand) prepare(flags *pflag.FlagSet, store, dir string) error {
	if err := m.applyOptions(flags); err != nil {
		return err
	}
	m.readOnly = m.readOnly || m.snapshot != ""
	switch {
	case m.fsync != "local" && m.fsync != "remote":
		return usagef("--fsync is local or remote, not %q", m.fsync)
	case m.spoolSize < minSpoolSize:
		return usagef("--spool-size must be at least 1MiB")
	case m.limitUpload != 0 && m.limitUpload < fs.MinLimit, m.limitDownload != 0 && m.limitDownload < fs.MinLimit:
		return usagef("--limit-upload and --limit-download must be at least %dkB/s, which is %dkbit/s; 'off' is no limit",
			fs.MinLimit/1000, 8*fs.MinLimit/1000)
	case m.flushEvery == 0:
		return usagef("--flush-every must be more than 0; --fsync remote makes fsync wait for the store")
	case m.init && m.readOnly:
		return usagef("--init cannot make a volume on a read-only mount")
	case m.offline && m.snapshot != "":
		return usagef("--offline cannot show a snapshot, whose list of files is only in the store")
	case m.wait && m.readOnly:
		return usagef("--wait is for a mount that is to become the writer, which a read-only one never does")
	case m.wait && m.offline:
		return usagef("--wait cannot go with --offline, since another machine may be the writer meanwhile")
	case m.wait && (m.takeover || m.acceptRollback || m.keepLocal):
		return usagef("--wait acts without a person, so --takeover, --accept-rollback and --keep-local need a mount or a sync of their own")
	case dir == "":
		return usagef("the mount point is empty")
	}
	for _, name := range []string{"also", "parity", "placement", "tags", "compress", "dedup"} {
		if flags.Changed(name) && !m.init {
			return usagef("--%s applies to a new volume, and needs --init", name)
		}
	}
	var err error
	if m.audits, err = m.audit.parse(m.readOnly); err != nil {
		return err
	}

	loc, err := m.parseStore(store)
	if err != nil {
		return err
	}
	m.kernel.Source = loc.Name()
	if filepath.IsAbs(store) || strings.Contains(store, "://") {
		m.kernel.Source = store // as in fstab, so that mount -a recognizes it
	}
	if m.cacheDir == "" {
		m.cacheDir = defaultCacheDir()
	} else if m.cacheDir, err = filepath.Abs(m.cacheDir); err != nil {
		return err
	}
	if m.dir, err = mounts.Abs(dir); err != nil {
		return err
	}
	home, err := m.home()
	if err != nil {
		return err
	}
	storeDir, _ := loc.Dir()
	return errors.Join(m.checkOutside("store", storeDir), m.checkOutside("state folder", home.Dir), m.checkOutside("cache", m.cacheDir))
}

// checkOutside refuses a mount that would hide a folder that it needs itself.
func (m *mountCommand) checkOutside(what, dir string) error {
	if dir != "" && mounts.Within(mounts.Canonical(dir), m.dir) {
		return usagef("the %s %s would be hidden by the mount on %s", what, dir, m.dir)
	}
	return nil
}

// applyOptions turns the words of -o that name a flag into that flag, and
// keeps the others for the kernel.
func (m *mountCommand) applyOptions(flags *pflag.FlagSet) error {
	words, err := splitOptions(strings.Join(m.options, ","))
	if err != nil {
		return err
	}
	for _, word := range words {
		name, value, hasValue := strings.Cut(word, "=")
		if word == "ro" {
			name = "read-only"
		}
		flag := flags.Lookup(strings.ReplaceAll(name, "_", "-"))
		if flag == nil || name == "namespace" { // which has been entered by now
			m.kernel.Options = append(m.kernel.Options, word)
			continue
		}
		if !hasValue {
			value = flag.NoOptDefVal
		}
		if value == "" {
			return usagef("the mount option %s needs a value", name)
		} else if err := flags.Set(flag.Name, unquote(value)); err != nil {
			return usageError{err}
		}
	}
	return nil
}

func (m *mountCommand) run(ctx context.Context, store string) error {
	if id := daemon.DetachedVolume(); id != "" {
		return m.runDetached(ctx, id, store)
	}
	if m.fake {
		return fs.CheckMount(m.dir, m.kernel)
	}
	if err := daemon.CheckMountPoint(m.dir, m.kernel); err != nil {
		return err
	}
	t, err := m.findOrInit(ctx, store)
	if err != nil {
		return err
	}
	if m.snapshot != "" {
		operation.PrepareFollower(ctx, m.caller(), t, m.snapshot)
	}
	if m.foreground {
		config, err := m.config(t)
		if err != nil {
			return err
		}
		return daemon.RunForeground(ctx, config)
	}
	err = daemon.Detach(ctx, t.State.ID(), passphraseVariable)
	if code, ok := errors.AsType[daemon.ExitError](err); ok {
		return exitCode(code)
	} else if err != nil || m.quiet {
		return err
	}
	fmt.Printf("Mounted %s on %s.\nThe log is %s.\n",
		ui.Text(t.State.Stores()[0].Name()), ui.Text(m.dir), ui.Text(daemon.LogPath(t, m.dir, m.readOnly)))
	if m.wait {
		fmt.Println("While another machine writes, this mount is a read-only standby; 'porfs audit status' shows whether it is.")
	}
	return nil
}

// runDetached is run in the daemon, whose parent has found the volume and recorded its key.
func (m *mountCommand) runDetached(ctx context.Context, volumeID, store string) error {
	home, err := m.home()
	if err != nil {
		return err
	}
	loc, err := m.parseStore(store)
	if err != nil {
		return err
	}
	t, err := session.FindKnown(ctx, home, volumeID, loc)
	if err != nil {
		return err
	}
	config, err := m.config(t)
	if err != nil {
		return err
	}
	return daemon.RunDetached(ctx, config)
}

func (m *mountCommand) findOrInit(ctx context.Context, store string) (t session.Target, err error) {
	loc, err := m.parseStore(store)
	if err != nil {
		return t, err
	}
	if t.Home, err = m.home(); err != nil {
		return t, err
	}
	t.State, err = t.Home.Find(ctx, loc, func() (string, error) { return m.secret.ask(ctx) })
	if _, isDir := loc.Dir(); m.init && (errors.Is(err, anchor.ErrNoVolume) || isDir && errors.Is(err, backend.ErrNoStore)) {
		var made report.NewVolume
		if t, made, err = m.initVolume(ctx, store, m.create); err == nil && (!m.quiet || made.RecoveryKey != "") {
			report.Init(os.Stdout, made)
		}
	}
	if err != nil {
		return t, err
	}
	return t, m.secret.check(ctx, t.State)
}

func (m *mountCommand) config(t session.Target) (daemon.Config, error) {
	mode := fs.Write
	if m.readOnly {
		mode = fs.Follow
	}
	opts, err := m.volumeOptions(mode)
	opts.Snapshot, opts.RemoteFsync, opts.Offline = m.snapshot, m.fsync == "remote", m.offline || m.readOnly
	opts.Wait = m.wait
	opts.NewSecret = nil // the mount has checked the secret that it was given, and must never wait for a prompt
	opts.SpoolSize, opts.FlushEvery = int64(m.spoolSize), time.Duration(m.flushEvery)
	opts.CacheDir, opts.LimitUpload, opts.LimitDownload = m.cacheDir, int64(m.limitUpload), int64(m.limitDownload)
	if m.cacheSize > 0 {
		opts.CacheSize = int64(m.cacheSize)
	}
	return daemon.Config{
		Target: t, Dir: m.dir, Volume: opts, Kernel: m.kernel, Audits: m.audits, Grace: time.Duration(m.grace),
		Caller: m.caller(), LogLevel: m.level(zerolog.InfoLevel), Version: version(),
	}, err
}
