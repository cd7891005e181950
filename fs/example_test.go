package fs_test

import (
	"context"
	"fmt"
	"os"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/fs"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "porfs-example")
	check(err)
	defer os.RemoveAll(dir)
	opts := fs.AddressOptions{Options: fs.Options{Mode: fs.Write}, Home: dir + "/home", Secret: "a long passphrase", Create: true}
	volume, err := fs.OpenAddress(ctx, dir+"/store", opts) // or "s3://bucket/prefix"
	check(err)
	check(volume.WriteFile("hello.txt", []byte("Hello, world")))
	check(volume.Sync(ctx))
	auditor, err := audit.OpenVolume(volume, audit.Options{})
	check(err)
	status, err := auditor.Audit(ctx, audit.Request{})
	check(err)
	data, err := volume.ReadFile("hello.txt")
	check(err)
	fmt.Printf("%s is %s\n", data, status.State)
	check(auditor.Close())
	check(volume.Close(ctx))
	// Output: Hello, world is healthy
}
