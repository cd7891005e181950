package integration

import (
	"slices"
	"strings"
	"testing"
)

// mayImport says which other top-level folders each may import.
// docs/architecture.md draws it.
var mayImport = map[string][]string{
	"cmd":         {"fs", "audit", "backend", "keystore", "por", "internal"},
	"fs":          {"backend", "keystore", "por", "internal"},
	"audit":       {"backend", "keystore", "por", "internal"},
	"backend":     {"keystore", "por", "internal"},
	"keystore":    {"por", "internal"},
	"por":         {},
	"internal":    {},
	"integration": {},
}

func TestImportOrder(t *testing.T) {
	const module = "github.com/porfs/porfs/"
	folder := func(path string) string { return strings.Split(strings.TrimPrefix(path, module), "/")[0] }
	seen := map[string]bool{}
	for line := range strings.Lines(sh(t, checkout(t), `go list -f '{{$p := .ImportPath}}
		{{- range .Imports}}{{println $p . "code"}}{{end}}
		{{- range .TestImports}}{{println $p . "test"}}{{end}}
		{{- range .XTestImports}}{{println $p . "test"}}{{end}}' ./...`)) {
		words := strings.Fields(line)
		if len(words) != 3 {
			continue
		}
		from, to, inTest := words[0], words[1], words[2] == "test"
		seen[folder(from)] = true
		switch {
		case folder(from) == "por" && !inTest && slices.Contains([]string{"os", "net", "syscall"}, folder(to)):
			t.Errorf("%s imports %s, but por does no I/O", from, to)
		case !strings.HasPrefix(to, module), folder(from) == folder(to):
		case inTest && to == module+"integration/testenv":
		case inTest && from == module+"fs" && to == module+"audit": // to race gc against a real auditor
		case !slices.Contains(mayImport[folder(from)], folder(to)):
			t.Errorf("%s must not import %s", from, to)
		}
	}
	for name := range seen {
		if _, ok := mayImport[name]; !ok {
			t.Errorf("the folder %s has no place in the order", name)
		}
	}
	if len(seen) < len(mayImport) {
		t.Errorf("only these folders were found: %v", seen)
	}
}

// Another front end, or another database, must be able to use the file operations.
func TestFileOperationsKnowNeitherFUSENorTheEngine(t *testing.T) {
	imported := sh(t, checkout(t), "go list -deps ./fs/internal/vfs")
	if !strings.Contains(imported, "fs/internal/tree") || strings.Contains(imported, "go-fuse") || strings.Contains(imported, "pebble") {
		t.Errorf("they import:\n%s", imported)
	}
}
