package anchor

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/keystore"
)

// This file has what the earlier versions of small objects tell, in a store that keeps those.

// hintTimeout bounds the wait for something that only improves a message.
const hintTimeout = 3 * time.Second

// A Label is what the front of an envelope claims. Nothing of it is authentic.
type Label struct {
	Key    int    // the number of the master key
	Volume string // the id, in a configuration; empty in anything else
}

// ReadLabel reads that of a version of the configuration or of a head. It is zero if the version is neither.
func ReadLabel(ctx context.Context, store backend.Versioned, v backend.Version) (Label, error) {
	front := make([]byte, 256)
	n, err := store.ReadVersion(ctx, v, 0, front)
	switch front = front[:n]; {
	case errors.Is(err, backend.ErrNotFound):
		return Label{}, nil
	case checkHeader(front, kindHead) == nil:
		return Label{Key: keyNumber(front, 0)}, err
	case checkHeader(front, kindConfig) == nil && n > headerSize+configClearSize:
		return Label{keyNumber(front, configClearSize), hex.EncodeToString(front[headerSize:][:volumeIDSize])}, err
	}
	return Label{}, err
}

// ReadConfigVersion reads and authenticates one version of a copy of the configuration.
func ReadConfigVersion(ctx context.Context, store backend.Versioned, v backend.Version, master keystore.MasterKey) (Config, error) {
	data := make([]byte, maxConfigSize)
	n, err := store.ReadVersion(ctx, v, 0, data)
	if err != nil {
		return Config{}, err
	}
	c, err := openConfig(master, data[:n])
	if err != nil {
		return Config{}, fmt.Errorf("a version of the configuration is %w", ErrUnreadable)
	}
	return c.Config, nil
}

// RewindHint returns a clause that tells of 'porfs store rewind', to follow an error, if a store
// has earlier versions of the configuration or of a head. Otherwise it returns "".
func RewindHint(ctx context.Context, m *backend.Member) string {
	if m.Versions == nil {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, hintTimeout)
	defer cancel()
	const hint = "; the bucket keeps earlier versions, so if its objects were deleted or overwritten, 'porfs store rewind STORE --as-of TIME' brings them back"
	configs, _, _ := m.Versions.ListVersions(ctx, copyName(configName, 0), backend.VersionCursor{}) // without an answer there is no hint
	for i, v := range configs[:min(len(configs), maxHeadsTried)] {
		if v.Marker {
			continue
		} else if label, _ := ReadLabel(ctx, m.Versions, v); label.Volume != "" && i > 0 {
			return fmt.Sprintf("%s (the configuration was there until %s; other objects may have gone earlier)", hint, configs[i-1].ModTime.Local().Format(time.RFC3339))
		} else if label.Volume != "" {
			break
		}
	}
	heads, _, _ := m.Versions.ListVersions(ctx, headPrefix, backend.VersionCursor{})
	if len(slices.CompactFunc(slices.Clone(heads), func(a, b backend.Version) bool { return a.Name == b.Name })) < len(heads) {
		return hint
	}
	return ""
}
