package metadb

import (
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/fs/internal/disk"
)

// orderedMarkers syncs a folder before one of Pebble's markers comes or goes.
//
// Pebble 2.1 creates a manifest, creates the marker that names it, removes the
// old marker, and only then syncs the folder. Where a power loss can keep these
// changes out of order, that leaves a database that does not open. See
// https://github.com/cockroachdb/pebble/pull/5915.
type orderedMarkers struct{ *disk.Disk }

func (o orderedMarkers) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := o.syncDirBeforeMarker(name); err != nil {
		return nil, err
	}
	return o.Disk.Create(name, category)
}

func (o orderedMarkers) Remove(name string) error {
	if err := o.syncDirBeforeMarker(name); err != nil {
		return err
	}
	return o.Disk.Remove(name)
}

func (o orderedMarkers) syncDirBeforeMarker(name string) error {
	if !strings.HasPrefix(o.PathBase(name), "marker.") {
		return nil
	}
	return o.SyncDir(o.PathDir(name))
}
