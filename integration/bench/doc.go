// Package bench measures the porfs binary beside rclone mount and s3fs, and
// beside the limits set by MinIO and by FUSE, all in one run. It has one
// benchmark and no tests:
//
//	go test ./integration/bench -bench . -timeout 1h
package bench
