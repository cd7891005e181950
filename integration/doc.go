// Package integration tests the built porfs binary as a user would: on kernel
// mounts, over a real MinIO. It imports nothing of porfs.
//
// PORFS_SOAK=1 runs the long series too. PORFS_BINARY names a binary to test
// in place of a fresh build.
package integration
