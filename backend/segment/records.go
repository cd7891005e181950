package segment

// records is a run of records in memory. Sealing and opening work in place, so
// a record's first BlockSize bytes are at times its plaintext.
type records []byte

func (r records) len() int { return len(r) / RecordSize }

func (r records) at(i int) []byte { return r.run(i, i+1) }

func (r records) block(i int) []byte { return r.at(i)[:BlockSize:BlockSize] }

func (r records) run(i, j int) records { return r[i*RecordSize : j*RecordSize : j*RecordSize] }

func (r records) blocks() [][]byte {
	blocks := make([][]byte, r.len())
	for i := range blocks {
		blocks[i] = r.block(i)
	}
	return blocks
}
