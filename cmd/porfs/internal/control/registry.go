// Package control lets one porfs process ask another, which has a volume open,
// to do something with it. Both belong to one user. It does not know what the
// requests mean.
package control

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/porfs/porfs/internal/atomicfile"
)

// version covers the records and the messages.
const version = 1

// A Registry is a folder of records and sockets, closed to other users.
type Registry string

// A Record says where a process that has a volume open can be reached. It
// outlives the process, so that a mount point still leads to its volume.
type Record struct {
	Version int    `json:"version"`
	Volume  string `json:"volume"`
	Dir     string `json:"dir,omitempty"` // the mount point, if there is one
	// Store is the address that was mounted, if this machine has another on record.
	Store string `json:"store,omitempty"`
	// Follower says that the process leaves the volume's main state to others,
	// and Audits that it runs an auditor all the same.
	Follower bool `json:"follower,omitempty"`
	Audits   bool `json:"audits,omitempty"`
	Writer   bool `json:"writer,omitempty"`

	PID    int    `json:"pid"`
	Socket string `json:"socket"`

	registry Registry
}

func (r Registry) path(name string) string { return filepath.Join(string(r), name) }

// recordPath gives each mount point one record, and each volume one more.
func (r Registry) recordPath(record Record) string {
	key := record.Dir
	if key == "" {
		key = record.Volume
	}
	return r.path(fmt.Sprintf("%.16x.json", sha256.Sum256([]byte(key))))
}

func (r Registry) read(path string) (record Record, err error) {
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &record)
	}
	record.registry, record.Socket = r, filepath.Base(record.Socket)
	return record, err
}

// Records returns the records that can be read, of live processes and of others.
func (r Registry) Records() (records []Record) {
	entries, _ := os.ReadDir(string(r)) // without the folder, nobody can be reached
	for _, e := range entries {
		if filepath.Ext(e.Name()) != ".json" {
			continue
		}
		if record, err := r.read(r.path(e.Name())); err == nil {
			records = append(records, record)
		}
	}
	return records
}

// At returns the record of the latest mount on a folder.
func (r Registry) At(dir string) (Record, bool) {
	record, err := r.read(r.recordPath(Record{Dir: dir}))
	record.Dir = dir // JSON cannot hold every name
	return record, err == nil
}

func (r Registry) write(record Record) error {
	path := r.recordPath(record)
	if old, err := r.read(path); err == nil && !old.Alive() {
		_ = os.Remove(r.path(old.Socket)) // a process that ended well has done so
	}
	data, _ := json.Marshal(record) // plain data
	return atomicfile.Write(path, data)
}
