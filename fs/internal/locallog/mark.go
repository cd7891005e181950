package locallog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/fs/internal/disk"
)

// The mark is the number of a record that the database has made durable, while that
// holds changes which are nowhere else. A database can take damage to its own log for
// the end of it, and open in an earlier state. Only the mark then tells.
//
// It is never synced. Whichever value a power loss keeps is true, if perhaps too low.

func markPath(d *disk.Disk) string { return d.PathJoin(d.Path(folder), "mark") }

func encodeMark(number uint64) []byte {
	data := binary.BigEndian.AppendUint64(append([]byte(magic), version), number)
	return binary.BigEndian.AppendUint32(data, checksum(0, data))
}

// SetMark does its best. A mark that is missing or torn counts as 0.
func SetMark(d *disk.Disk, number uint64) {
	if f, err := d.OpenReadWrite(markPath(d), vfs.WriteCategoryUnspecified); err == nil {
		_, _ = f.WriteAt(encodeMark(number), 0)
		_ = f.Close()
	}
}

// ClearMark is for when the database holds nothing that the stores lack.
func ClearMark(d *disk.Disk) { _ = d.Remove(markPath(d)) } // there may be none

// Mark returns the number that was last set, or 0.
func Mark(d *disk.Disk) (uint64, error) {
	f, err := d.Open(markPath(d))
	if errors.Is(err, os.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, fmt.Errorf("reading the local log: %w", err)
	}
	defer f.Close()
	data := make([]byte, len(encodeMark(0)))
	_, _ = io.ReadFull(f, data) // what is missing fails the checksum
	if number := binary.BigEndian.Uint64(data[len(magic)+1:]); bytes.Equal(data, encodeMark(number)) {
		return number, nil
	}
	return 0, nil
}
