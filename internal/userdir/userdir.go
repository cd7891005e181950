// Package userdir finds porfs's folders among the user's XDG base folders.
package userdir

import (
	"os"
	"os/user"
	"path/filepath"
)

// State returns the folder for keys and local state.
func State() (string, error) { return find("XDG_STATE_HOME", ".local/state") }

// Cache returns the folder for read caches.
func Cache() (string, error) { return find("XDG_CACHE_HOME", ".cache") }

// find does without $HOME, which a mount at boot lacks.
func find(variable, fallback string) (string, error) {
	if base := os.Getenv(variable); filepath.IsAbs(base) {
		return filepath.Join(base, "porfs"), nil
	}
	home := os.Getenv("HOME")
	if home == "" {
		me, err := user.Current()
		if err != nil {
			return "", err
		}
		home = me.HomeDir
	}
	return filepath.Join(home, fallback, "porfs"), nil
}
