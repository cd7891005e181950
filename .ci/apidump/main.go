// Apidump prints the exported API of the module in the current folder as Go
// source without bodies, each package after a line "-- FOLDER --". Unlike export
// data, such source stays readable by every later Go. .ci/api compares two dumps.
//
// A type of an internal package is declared in the package that exposes it, under
// the name of its alias if it has one. Apidiff would otherwise compare only the
// type's name, and miss a lost field or method.
package main

import (
	"fmt"
	"go/constant"
	"go/format"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"log"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const module = "github.com/porfs/porfs/"

func main() {
	log.SetFlags(0)
	paths := slices.DeleteFunc(goList(`{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./..."), func(path string) bool {
		return isInternal(path) || strings.HasPrefix(path+"/", module+"integration/")
	})
	exports := map[string]string{}
	for _, line := range goList("{{.ImportPath}} {{.Export}}", append([]string{"-export", "-deps"}, paths...)...) {
		path, file, _ := strings.Cut(line, " ")
		exports[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range paths {
		pkg, err := loader.Import(path)
		if err != nil {
			log.Fatalf("loading %s: %v", path, err)
		}
		source, err := format.Source(dump(pkg, loader))
		if err != nil {
			log.Fatalf("printing %s: %v", path, err)
		}
		fmt.Printf("-- %s --\n%s", strings.TrimPrefix(path, module), source)
	}
}

func goList(template string, args ...string) []string {
	cmd := exec.Command("go", append([]string{"list", "-f", template}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		log.Fatalf("listing packages: %v", err)
	}
	return strings.FieldsFunc(string(out), func(r rune) bool { return r == '\n' })
}

func isInternal(path string) bool {
	return strings.HasPrefix(path, module) && strings.Contains(path+"/", "/internal/")
}

// A dumper prints one package.
type dumper struct {
	pkg     *types.Package
	loader  types.Importer
	body    strings.Builder
	imports map[string]bool
	names   map[*types.TypeName]string // of the types that the dump declares
	pending []*types.TypeName          // those of them that are not printed yet
}

func dump(pkg *types.Package, loader types.Importer) []byte {
	d := &dumper{pkg: pkg, loader: loader, imports: map[string]bool{}, names: map[*types.TypeName]string{}}
	var rest []types.Object
	for _, name := range pkg.Scope().Names() {
		if obj := pkg.Scope().Lookup(name); obj.Exported() && !d.adopt(obj) {
			rest = append(rest, obj)
		}
	}
	for _, obj := range rest {
		d.printObject(obj)
	}
	for i := 0; i < len(d.pending); i++ { // printing a type can add others
		d.printType(d.pending[i])
	}
	source := fmt.Appendf(nil, "package %s\n", pkg.Name())
	for _, path := range slices.Sorted(maps.Keys(d.imports)) {
		source = fmt.Appendf(source, "import %s %q\n", importName(path), path)
	}
	return append(source, d.body.String()...)
}

// adopt reports whether obj is a defined type, or the first alias of an internal
// one. The dump then declares that type under obj's name.
func (d *dumper) adopt(obj types.Object) bool {
	if _, ok := obj.(*types.TypeName); !ok {
		return false
	}
	named, ok := types.Unalias(obj.Type()).(*types.Named)
	if !ok || named.TypeArgs().Len() > 0 || d.names[named.Obj()] != "" {
		return false
	}
	if def := named.Obj(); def != obj && (def.Pkg() == nil || !isInternal(def.Pkg().Path())) {
		return false
	}
	d.declare(named.Obj(), obj.Name())
	return true
}

func (d *dumper) declare(obj *types.TypeName, name string) {
	d.names[obj] = name
	d.pending = append(d.pending, obj)
}

func (d *dumper) printf(format string, args ...any) { fmt.Fprintf(&d.body, format+"\n", args...) }

func (d *dumper) printObject(obj types.Object) {
	switch obj := obj.(type) {
	case *types.Const:
		kind, value := "", obj.Val().ExactString()
		basic, _ := obj.Type().(*types.Basic)
		if basic == nil || basic.Info()&types.IsUntyped == 0 {
			kind = d.text(obj.Type())
		}
		if basic != nil && basic.Kind() == types.UntypedRune {
			value = `'\x00' + ` + value
		} else if obj.Val().Kind() == constant.Float {
			value = "1.0 * " + value // which may be a fraction of integers
		}
		d.printf("const %s %s = %s", obj.Name(), kind, value)
	case *types.Var:
		d.printf("var %s %s", obj.Name(), d.text(obj.Type()))
	case *types.Func:
		d.printf("func %s%s { panic(0) }", obj.Name(), d.signature(obj))
	case *types.TypeName:
		d.printType(obj)
	}
}

func (d *dumper) printType(obj *types.TypeName) {
	name := d.names[obj]
	if alias, ok := obj.Type().(*types.Alias); ok {
		if name == "" {
			name = obj.Name()
		}
		declared, _ := d.typeParams(alias.TypeParams())
		d.printf("type %s%s = %s", name, declared, d.text(types.Unalias(alias)))
		return
	}
	named := obj.Type().(*types.Named)
	declared, used := d.typeParams(named.TypeParams())
	d.printf("\ntype %s%s %s\n", name, declared, d.underlying(named.Underlying()))
	methods := slices.SortedFunc(named.Methods(), func(a, b *types.Func) int { return strings.Compare(a.Name(), b.Name()) })
	for _, m := range methods {
		if m.Exported() {
			receiver := name + used
			if _, ok := m.Signature().Recv().Type().(*types.Pointer); ok {
				receiver = "*" + receiver
			}
			d.printf("func (%s) %s%s { panic(0) }", receiver, m.Name(), d.signature(m))
		}
	}
}

// underlying keeps of a struct's unexported fields only what a caller can
// notice: what they promote, and whether they can be compared.
func (d *dumper) underlying(t types.Type) string {
	s, ok := t.(*types.Struct)
	if !ok {
		return d.text(t)
	}
	var fields []string
	for f := range s.Fields() {
		if f.Embedded() {
			fields = append(fields, d.text(f.Type()))
		} else if f.Exported() {
			fields = append(fields, f.Name()+" "+d.text(f.Type()))
		}
	}
	if len(fields) < s.NumFields() && !types.Comparable(s) {
		fields = append(fields, "_ func()")
	}
	return "struct {\n" + strings.Join(fields, "\n") + "\n}"
}

func (d *dumper) typeParams(list *types.TypeParamList) (declared, used string) {
	if list.Len() == 0 {
		return "", ""
	}
	for p := range list.TypeParams() {
		declared += p.Obj().Name() + " " + d.text(p.Constraint()) + ","
		used += p.Obj().Name() + ","
	}
	return "[" + declared + "]", "[" + used + "]"
}

func (d *dumper) signature(f *types.Func) string { return strings.TrimPrefix(d.text(f.Type()), "func") }

var (
	qualifiedName = regexp.MustCompile(`"[^" ]+"\.\w+`)
	generatedName = regexp.MustCompile(`#\w+`) // what the compiler calls some unnamed results
)

// text spells a type as the dump must.
func (d *dumper) text(t types.Type) string {
	quoted := types.TypeString(t, func(p *types.Package) string { return strconv.Quote(p.Path()) })
	return qualifiedName.ReplaceAllStringFunc(generatedName.ReplaceAllString(quoted, "_"), func(match string) string {
		path, name, _ := strings.Cut(match[1:], `".`)
		if path != d.pkg.Path() && !isInternal(path) {
			d.imports[path] = true
			return importName(path) + "." + name
		}
		pkg, err := d.loader.Import(path)
		if err != nil {
			log.Fatalf("loading %s: %v", path, err)
		}
		obj := pkg.Scope().Lookup(name).(*types.TypeName)
		switch {
		case d.names[obj] != "":
		case pkg != d.pkg:
			d.declare(obj, importName(path)+"_"+name)
		case obj.Exported():
			return name
		default:
			d.declare(obj, name)
		}
		return d.names[obj]
	})
}

var notInName = regexp.MustCompile(`\W`)

func importName(path string) string {
	return notInName.ReplaceAllString(strings.TrimPrefix(path, module), "_")
}
