package metadb

import (
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/meta"
)

// ErrDirty means that the database holds changes that no head has.
var ErrDirty = errors.New("the local metadata has changes that are not yet in the store")

// Clone makes a database in an empty folder, with the state of the last head and with
// other local keys. The two share their large files, which Pebble never changes, so
// a larger state takes little longer. It fails with ErrDirty unless that state is on disk.
func (db *DB) Clone(to *disk.Disk, local []meta.Change) error {
	if err := db.linkFiles(to); err != nil {
		return err
	}
	clone, err := Open(Options{Disk: to, Log: db.opts.Log})
	if err != nil {
		return err
	}
	b, batch := clone.view.bank, clone.pebble.NewBatch()
	_ = batch.DeleteRange(b.key(""), b.key(meta.FirstShared), nil)
	for _, c := range local {
		b.write(batch, c)
	}
	return errors.Join(clone.apply(batch, pebble.Sync), batch.Close(), clone.Close())
}

func (db *DB) linkFiles(to *disk.Disk) error {
	db.commitMu.Lock() // which keeps all later transactions in memory
	defer db.commitMu.Unlock()
	if db.Dirty() {
		return ErrDirty
	} else if err := db.opts.fault(); err != nil {
		return err
	} else if err := db.pebble.Checkpoint(to.Path("db")); err != nil {
		return fmt.Errorf("cloning local metadata: %w", err)
	}
	return nil
}
