package delegation

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"

	"github.com/porfs/porfs/internal/filelock"
)

// ErrNoTickets means that every audit in a file of tickets has been used.
var ErrNoTickets = errors.New("the tickets have run out; ask the volume's owner for new ones")

// A TicketFile is an open file of tickets. It is not safe for concurrent use.
//
// The file is a Manifest, one byte for each audit that is zero until the audit
// is used, and then, for each segment and within it for each audit,
//
//	seed (32) | the response to each challenge drawn from it | CRC-32 of both (4)
type TicketFile struct {
	Manifest *Manifest

	file    *os.File
	lock    *filelock.Lock
	marksAt int64         // the offset of marks in the file
	marks   []byte        // for each audit, whether it is used
	tests   []keylessTest // for each segment
}

// OpenTickets opens and locks a file of tickets. It must be writable, to mark
// those that are used.
func OpenTickets(path string) (*TicketFile, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	lock, err := filelock.Try(path)
	if errors.Is(err, filelock.ErrHeld) {
		err = fmt.Errorf("%s: another audit is using it: %w", path, err)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	t := &TicketFile{file: file, lock: lock}
	if err := t.load(); err != nil {
		_ = t.Close() // nothing was written
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

func (t *TicketFile) load() (err error) {
	if t.Manifest, err = readManifest(t.file, ticketMagic, "a file of tickets"); err != nil {
		return err
	}
	terms := t.Manifest.Tickets
	if terms == nil || terms.Validate() != nil {
		return errDamagedFile
	}
	if t.marksAt, err = t.file.Seek(0, io.SeekCurrent); err != nil {
		return err
	}
	t.marks = make([]byte, terms.Audits)
	size := t.marksAt + int64(terms.Audits)
	for _, e := range t.Manifest.Segments {
		test, err := terms.test(e.Info)
		if err != nil {
			return err
		}
		t.tests = append(t.tests, test)
		size += int64(terms.Audits) * int64(test.size())
	}
	if info, err := t.file.Stat(); err != nil || info.Size() != size {
		return errDamagedFile
	}
	_, err = io.ReadFull(t.file, t.marks)
	return err
}

// Close releases the file.
func (t *TicketFile) Close() error {
	defer t.lock.Release()
	return t.file.Close()
}

// Left returns how many audits have not been used.
func (t *TicketFile) Left() int { return bytes.Count(t.marks, []byte{0}) }

// useNext marks the first unused audit as used, durably, and returns its number.
// There must be one.
func (t *TicketFile) useNext() (audit int, err error) {
	audit = bytes.IndexByte(t.marks, 0)
	if _, err := t.file.WriteAt([]byte{1}, t.marksAt+int64(audit)); err != nil {
		return 0, err
	}
	if err := t.file.Sync(); err != nil {
		return 0, err
	}
	t.marks[audit] = 1
	return audit, nil
}

// eachEntry calls fn with each segment's tickets for one audit, without their checksum.
func (t *TicketFile) eachEntry(audit int, fn func(index int, test keylessTest, entry []byte) error) error {
	offset := t.marksAt + int64(len(t.marks))
	for i, test := range t.tests {
		entry := make([]byte, test.size())
		_, err := t.file.ReadAt(entry, offset+int64(audit)*int64(len(entry)))
		entry, sum := entry[:len(entry)-crc32.Size], entry[len(entry)-crc32.Size:]
		if err != nil || crc32.ChecksumIEEE(entry) != binary.BigEndian.Uint32(sum) {
			return fmt.Errorf("%s: %w", t.file.Name(), errDamagedFile)
		}
		if err := fn(i, test, entry); err != nil {
			return err
		}
		offset += int64(len(t.marks)) * int64(test.size())
	}
	return nil
}
