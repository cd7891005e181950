// Package logfile keeps a file of entries that grows at its end, and is now and
// then written afresh. It does not know what the entries say.
//
// Unlike a database it treats a full or failing disk as an ordinary error, so
// that the auditor's bookkeeping can never bring a mount down.
//
// The file is "porfslog", a version (1 byte), its size when it was fresh (8), and
// for each entry
//
//	length (4, little-endian) | CRC-32C (4) | bytes
package logfile

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"

	"github.com/porfs/porfs/internal/atomicfile"
	"github.com/porfs/porfs/internal/filelock"
)

const (
	magic      = "porfslog"
	version    = 1
	headerSize = len(magic) + 1 + 8
	frameSize  = 8
	// slack is how far a file may outgrow twice its fresh size.
	slack = 1 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A File belongs to one process at a time, and is not safe for concurrent use.
type File struct {
	path  string
	lock  *filelock.Lock // on the folder
	file  *os.File       // nil if entries are missing from it, until the next rewrite
	size  int64
	fresh int64 // the size after the latest rewrite
}

// Open locks a folder, making it if need be, and passes each entry of its log
// to replay, which must not keep it. intact is false if there was more that could not be read, or that
// replay refused.
func Open(dir string, replay func(entry []byte) error) (f *File, intact bool, err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, false, err
	}
	lock, err := filelock.Try(dir)
	if errors.Is(err, filelock.ErrHeld) {
		return nil, false, fmt.Errorf("%s is %w", dir, err)
	} else if err != nil {
		return nil, false, err
	}
	f = &File{path: filepath.Join(dir, "log"), lock: lock}
	_ = atomicfile.RemoveLeftovers(f.path) // they only waste space
	if intact, err = f.load(replay); err != nil {
		lock.Release()
		return nil, false, err
	}
	return f, intact, nil
}

func (f *File) load(replay func([]byte) error) (intact bool, err error) {
	file, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.Size() < int64(headerSize) {
		return false, err
	}
	in, buf := bufio.NewReaderSize(file, 64<<10), make([]byte, headerSize)
	switch _, err := io.ReadFull(in, buf); {
	case err != nil, string(buf[:len(magic)]) != magic:
		return false, err
	case buf[len(magic)] > version:
		return false, fmt.Errorf("%s was written by a newer version of porfs; upgrade porfs", f.path)
	}
	f.size, f.fresh = info.Size(), int64(binary.LittleEndian.Uint64(buf[len(magic)+1:]))
	for left := f.size - int64(headerSize); left > 0; {
		if left -= frameSize; left < 0 {
			return false, nil
		} else if _, err := io.ReadFull(in, buf[:frameSize]); err != nil {
			return false, err
		}
		size, sum := int64(binary.LittleEndian.Uint32(buf[:4])), binary.LittleEndian.Uint32(buf[4:frameSize])
		if left -= size; left < 0 {
			return false, nil
		}
		buf = slices.Grow(buf[:0], int(size))[:size]
		if _, err := io.ReadFull(in, buf); err != nil || crc32.Checksum(buf, castagnoli) != sum || replay(buf) != nil {
			return false, err
		}
	}
	return true, f.openForAppending()
}

func frame(entry []byte) []byte {
	b := binary.LittleEndian.AppendUint32(make([]byte, 0, frameSize+len(entry)), uint32(len(entry)))
	return append(binary.LittleEndian.AppendUint32(b, crc32.Checksum(entry, castagnoli)), entry...)
}

// Append adds an entry. If that fails, the next Sync writes the file afresh.
func (f *File) Append(entry []byte) {
	if f.file == nil {
		return
	}
	n, err := f.file.Write(frame(entry))
	f.size += int64(n)
	if err != nil {
		f.abandon()
	}
}

func (f *File) abandon() {
	_ = f.file.Close() // its content is about to be replaced
	f.file = nil
}

// Sync makes the log durable. If the file is incomplete or has grown too long,
// it is replaced by the given entries, which must say all that the log does.
func (f *File) Sync(all iter.Seq[[]byte]) error {
	if f.file != nil {
		if f.size <= 2*min(f.fresh, f.size)+slack && f.file.Sync() == nil {
			return nil
		}
		f.abandon()
	}
	if err := atomicfile.WriteFunc(f.path, func(to *os.File) error { return f.write(to, all) }); err != nil {
		return err
	}
	f.fresh = f.size
	return f.openForAppending()
}

func (f *File) openForAppending() (err error) {
	f.file, err = os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND, 0)
	return err
}

func (f *File) write(to *os.File, all iter.Seq[[]byte]) error {
	w := bufio.NewWriter(to) // keeps its first error for Flush
	n, _ := w.Write(append([]byte(magic), version, 0, 0, 0, 0, 0, 0, 0, 0))
	f.size = int64(n)
	for entry := range all {
		n, _ = w.Write(frame(entry))
		f.size += int64(n)
	}
	if err := w.Flush(); err != nil {
		return err
	}
	_, err := to.WriteAt(binary.LittleEndian.AppendUint64(nil, uint64(f.size)), int64(len(magic)+1))
	return err
}

// Close releases the folder. It does not sync.
func (f *File) Close() error {
	defer f.lock.Release()
	var err error
	if f.file != nil {
		err, f.file = f.file.Close(), nil
	}
	return err
}
