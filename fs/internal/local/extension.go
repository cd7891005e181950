package local

import (
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
)

var extensionKey = meta.Local.Key() + "extension"

// An Extension says how far the extension of the locks on objects has come.
type Extension struct {
	backend.Retention
	Generation uint64     `json:"generation"` // of the configuration; under another, objects may have been written with a weaker lock
	Done       segment.ID `json:"done"`       // the segments up to this one are locked
	// Incomplete says that some of those were missing or overwritten at the time.
	Incomplete bool `json:"incomplete,omitempty"`
}

// SetExtension records one, for the next attempt to go on from.
func (c *Copy) SetExtension(e Extension) error {
	return c.DB.Apply([]meta.Change{setJSON(extensionKey, e)}, nil)
}

// Extension returns what SetExtension has recorded, or the zero one.
func (c *Copy) Extension() (e Extension) {
	if c.getJSON(extensionKey, &e) != nil {
		return Extension{}
	}
	return e
}
