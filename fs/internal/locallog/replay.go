package locallog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"strconv"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/meta"
)

// Leftovers are the files of a log that was not closed, or that still had records to keep.
type Leftovers struct {
	disk  *disk.Disk
	files []uint64
}

// Find looks for leftovers in the folder "log" of d.
func Find(d *disk.Disk) (Leftovers, error) {
	left := Leftovers{disk: d}
	names, err := d.List(d.Path(folder))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return left, fmt.Errorf("reading the local log: %w", err)
	}
	for _, name := range names {
		if first, err := strconv.ParseUint(name, 16, 64); err == nil && d.PathBase(path(d, first)) == name {
			left.files = append(left.files, first)
		}
	}
	slices.Sort(left.files)
	return left, nil
}

// Empty reports whether there are none.
func (l Leftovers) Empty() bool { return len(l.files) == 0 }

// ErrBrokenOff means that a record is missing or torn, and that something follows.
var ErrBrokenOff = errors.New("the local log is broken off")

// Records yields the records that follow the given one. If it cannot yield all, it ends with ErrBrokenOff.
func (l Leftovers) Records(last uint64) iter.Seq2[[]meta.Change, error] {
	return func(yield func([]meta.Change, error) bool) {
		brokenOff := false
		for _, first := range l.files {
			rest, err := l.read(first)
			if err != nil {
				yield(nil, fmt.Errorf("reading the local log %s: %w", path(l.disk, first), err))
				return
			}
			brokenOff = brokenOff || first > last+1
			for number := first; number <= last+1; number++ {
				if number == last+1 && len(rest) > 0 {
					brokenOff = true // until the record has passed
				}
				var body []byte
				var sum uint32
				if body, sum, rest = cutRecord(rest); body != nil && number <= last {
					continue // damage to a record that is not needed must not hide later ones
				} else if body == nil || checksum(number, body) != sum {
					break
				}
				if last, brokenOff = last+1, false; !yield(parse(body)) {
					return
				}
			}
		}
		if brokenOff {
			yield(nil, ErrBrokenOff)
		}
	}
}

// read returns the bytes of a file's records. A torn header leaves none.
func (l Leftovers) read(first uint64) ([]byte, error) {
	f, err := l.disk.Open(path(l.disk, first))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(f)
	rest, ok := bytes.CutPrefix(data, []byte(magic))
	switch {
	case err != nil || !ok || len(rest) == 0:
		return nil, err
	case rest[0] > version:
		return nil, fmt.Errorf("version %d: %w", rest[0], anchor.ErrNewerFormat)
	}
	return rest[1:], nil
}

// cutRecord returns a nil body unless data begins with a whole record.
func cutRecord(data []byte) (body []byte, sum uint32, rest []byte) {
	if len(data) < recordHeaderSize {
		return nil, 0, nil
	}
	size, sum, rest := binary.BigEndian.Uint32(data), binary.BigEndian.Uint32(data[4:]), data[recordHeaderSize:]
	if size == 0 || uint64(size) > uint64(len(rest)) {
		return nil, 0, nil
	}
	return rest[:size], sum, rest[size:]
}

func parse(body []byte) (changes []meta.Change, err error) {
	for len(body) > 0 {
		keySize, n := binary.Uvarint(body)
		if n <= 0 || keySize >= uint64(len(body)-n) {
			return nil, fmt.Errorf("reading the local log: %w", meta.ErrMalformed)
		}
		c := meta.Change{Key: string(body[n:][:keySize])}
		body = body[n:][keySize:]
		valueSize, n := binary.Uvarint(body) // one more than it is, or 0 for a deletion
		if n <= 0 || valueSize > uint64(len(body)-n)+1 {
			return nil, fmt.Errorf("reading the local log: %w", meta.ErrMalformed)
		}
		if body = body[n:]; valueSize > 0 {
			c.Value, body = slices.Clip(body[:valueSize-1]), body[valueSize-1:]
		}
		changes = append(changes, c)
	}
	return changes, nil
}

// Remove deletes the files, though not durably.
func (l Leftovers) Remove() error {
	for _, first := range l.files {
		if err := l.disk.Remove(path(l.disk, first)); err != nil {
			return fmt.Errorf("emptying the local log: %w", err)
		}
	}
	return nil
}
