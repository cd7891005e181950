//go:build !linux

package dir

import "os"

// dropCache does nothing here, so an uncached read may come from the cache.
func dropCache(*os.File) {}

// Identity is empty here, so a directory is known by its path alone.
func (*Store) Identity(string) string { return "" }
