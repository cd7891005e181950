package main

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// commandLine returns the arguments for the root command. mount(8) has its own
// ways to call a filesystem:
//
//	mount.porfs STORE DIR [-sfnv] [-o OPTIONS] [-t TYPE]   for the type porfs
//	porfs STORE DIR -o OPTIONS                             for fuse.porfs
func commandLine(root *cobra.Command, argv []string) []string {
	name, args := filepath.Base(argv[0]), argv[1:]
	_, _, unknown := root.Find(args[:min(len(args), 1)])
	viaFuse := len(args) == 4 && args[2] == "-o" && unknown != nil
	if !viaFuse && !strings.HasPrefix(name, "mount.") {
		return args
	}
	line := []string{"mount", "--quiet"}
	for ; len(args) > 0; args = args[1:] {
		switch {
		case args[0] == "-f": // a dry run, which is not --foreground
			return []string{"version"}
		case args[0] == "-t" && len(args) > 1:
			args = args[1:]
		case !slices.Contains([]string{"-s", "-n"}, args[0]):
			line = append(line, args[0])
		}
	}
	return line
}
