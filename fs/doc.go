// Package fs is the filesystem: a volume's files, kept in a local database and
// spool and in segments in its stores. OpenAddress opens a volume, and a program
// can then use its files directly, or Mount it for the kernel. The package does
// not know when a segment should be tested, nor how to repair one; package audit does.
//
// # Files
//
// A name is a path from the volume's top folder, with or without a leading
// slash. Symbolic links are followed while they stay in the volume. One that is
// absolute gives ErrLeavesVolume, as does a path above the top folder. Permissions
// are stored and not checked, and new files belong to the program's user.
//
// A change is on this machine's disk after File.Sync, and in the stores after
// Volume.Sync or Volume.Close. The kernel does not hear of changes that are made
// through these methods, so a volume that is mounted must be changed through its mount.
//
// Errors are those of package os: an *fs.PathError whose cause errors.Is matches
// with fs.ErrNotExist, fs.ErrExist, a syscall.Errno, the context's error, or one
// of this package's. Data that is gone for good matches segment.ErrLost, and data
// that the stores do not serve now matches segment.ErrUnavailable.
//
// # Internal errors
//
// A panic in a method, in a request of the kernel, in any callback or in
// the volume's background work does not end the program. It stops that volume,
// as if its process had died; see Volume.Failed.
package fs
