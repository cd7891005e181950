package statedir

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/internal/atomicfile"
	"github.com/porfs/porfs/keystore"
)

// A visit is a known volume, found at another address than this machine has for
// it. That may be a copy, so nothing learnt there is kept with the volume's own
// state unless a writer moves the volume.
type visit struct {
	slot     int
	recorded location.Location
}

// Register makes or completes the folder of a volume, one of whose stores was
// found at loc. If another address is on record, the result is a visit.
func Register(home string, config anchor.Config, master keystore.MasterKey, slot int, loc location.Location) (*Dir, error) {
	d, err := load(home, config.Volume)
	recorded := err == nil && !d.record.Retired
	if errors.Is(err, anchor.ErrNewerFormat) {
		return nil, err
	} else if err != nil {
		d = blank(home, config.Volume)
	}
	if old := d.record.Config; config.Generation > old.Generation && (len(config.Shapes) < len(old.Shapes) || config.Format < old.Format) {
		return nil, fmt.Errorf("%s %w; if that is intended, move %s away", loc.Name(), anchor.ErrDiverged, d.Path())
	}
	if err = d.TakeKey(config, master); errors.Is(err, os.ErrNotExist) {
		err = d.Adopt(config)
	}
	if err != nil {
		return nil, err
	}
	// A store that has left only leads to the others. It may not know that it has.
	if now := d.record.Config; slot == anchor.LeftSlot || !now.Slots().Has(slot) {
		slot = now.Slots().Nth(0)
		loc = d.stores[slot]
	}
	samePlace := d.stores[slot].SamePlace(loc)
	keys, err := keystore.Open(d.Path(KeystoreDir))
	if errors.Is(err, os.ErrNotExist) {
		_, err = keystore.Create(d.Path(KeystoreDir), master, config.Tags)
	} else if err == nil && recorded && !samePlace {
		// Until a head has been seen at the address on record, it is only a guess.
		if seen, err := keys.NewestHead(); err != nil || seen != [2]uint64{} {
			d.visit = &visit{slot, d.stores[slot]}
		}
	}
	if err != nil && !errors.Is(err, os.ErrExist) { // another process was first
		return nil, err
	}
	d.record.Retired = false
	if d.visit == nil && !samePlace {
		d.record.Unverified = true
	}
	if !samePlace || d.stores[slot].Place() == loc.Place() || d.stores[slot].SharesEndpoint(loc) {
		d.stores[slot] = loc
	}
	return d, d.Save()
}

// Elsewhere returns the address that is being visited, and the one on record.
func (d *Dir) Elsewhere() (named, recorded location.Location, ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.visit == nil {
		return named, recorded, false
	}
	return d.stores[d.visit.slot], d.visit.recorded, true
}

// Visiting reports whether the volume was found at another address than the one on record.
func (d *Dir) Visiting() bool {
	_, _, ok := d.Elsewhere()
	return ok
}

// Unverified reports whether the volume has an address that no writer has used yet.
func (d *Dir) Unverified() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.visit != nil || d.record.Unverified
}

// viewsPath returns the folder for the databases and verdicts of followers. Each
// place that is visited has its own.
func (d *Dir) viewsPath() string {
	if name := d.VisitName(); name != "" {
		return d.Path(placesDir, name)
	}
	return d.Path(viewsDir)
}

// VisitName returns a file name that stands for the address being visited, or else "".
func (d *Dir) VisitName() string {
	named, _, ok := d.Elsewhere()
	if !ok {
		return ""
	}
	return fmt.Sprintf("%.8x", sha256.Sum256([]byte(named.Place())))
}

// Move is for a writer. It puts the addresses in use on record, and ends a visit.
func (d *Dir) Move() error {
	if !d.Unverified() {
		return nil
	}
	if d.Visiting() {
		d.adoptVerdicts()
	}
	d.mu.Lock()
	d.visit, d.record.Unverified = nil, false
	d.mu.Unlock()
	return d.Save()
}

// adoptVerdicts goes on from what a visit has found at the new address, so that
// damage seen there stays on record. If that fails, audits start afresh.
func (d *Dir) adoptVerdicts() {
	view := filepath.Join(d.viewsPath(), "0")
	if _, err := os.Stat(filepath.Join(view, AuditDir)); err != nil {
		return
	}
	lock, err := tryLock(view)
	if err != nil {
		return
	}
	defer lock.Release()
	if own := d.Path(AuditDir); os.RemoveAll(own) == nil {
		_ = os.Rename(filepath.Join(view, AuditDir), own)
	}
}

func (d *Dir) setbacksPath() string {
	if d.Visiting() {
		return filepath.Join(d.viewsPath(), setbacksFile)
	}
	return d.Path(setbacksFile)
}

// Setbacks returns how often any process has found reason to doubt the stores
// at the address in use. Each time voids what audits have listed there.
func (d *Dir) Setbacks() int {
	data, _ := os.ReadFile(d.setbacksPath()) // there is no file until the first
	count, _ := strconv.Atoi(string(data))
	return count
}

// AddSetback outlasts the process, so that an auditor hears of it whenever one next runs.
func (d *Dir) AddSetback() error {
	return atomicfile.Write(d.setbacksPath(), strconv.AppendInt(nil, int64(d.Setbacks())+1, 10))
}

// LockProblem returns why an object may lack its lock, if any process has found a reason since the locks were last extended.
func (d *Dir) LockProblem() string {
	data, _ := os.ReadFile(d.Path(lockProblemFile)) // usually there is no file
	return string(data)
}

// SetLockProblem records such a reason, or with "" forgets it. What is found in a copy of the volume does not count.
func (d *Dir) SetLockProblem(problem string) error {
	if d.Visiting() || problem == d.LockProblem() {
		return nil
	}
	return atomicfile.Write(d.Path(lockProblemFile), []byte(problem))
}
