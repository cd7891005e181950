package segment

import (
	"bytes"
	"fmt"
)

// Check judges a record that came by another way than from its store.
func (v *Verifier) Check(index int, record []byte) State {
	if len(record) != RecordSize || index < 0 || index >= v.info.N() {
		return Spoilt
	}
	return v.open(new(nonce), index, bytes.Clone(record))
}

// Records returns a sound segment as it is stored, record after record. The
// bytes are valid until the scan is closed.
func (s *Scan) Records() ([]byte, error) {
	info := s.v.info
	if s.Err != nil {
		return nil, fmt.Errorf("segment %v: %w: %w", info.ID, ErrUnavailable, s.Err)
	}
	if damaged := count(s.States, State.Damaged); damaged > 0 {
		return nil, fmt.Errorf("segment %v has %d damaged records; repair it first", info.ID, damaged)
	}
	if err := s.reseal(); err != nil {
		return nil, err
	}
	return s.buf.run(0, info.N()), nil
}
