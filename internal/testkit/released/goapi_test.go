package released

import (
	"bytes"
	"cmp"
	"encoding/json"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

const module = "github.com/lwm2msms/lwm2m-sms/"

// compile builds the module. It returns an importer of its packages and their
// dependencies, and the directories of the packages that other modules can import.
func compile(t *testing.T) (_ types.Importer, public []string) {
	list := exec.Command("go", "list", "-export", "-deps", "-json=ImportPath,Name,Dir,Export", "./...")
	list.Dir = testenv.Root(t)
	list.Stderr = t.Output()
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	exportFiles := map[string]string{}
	internalByName := map[string]string{}
	for decoder := json.NewDecoder(bytes.NewReader(out)); decoder.More(); {
		var p struct{ ImportPath, Name, Dir, Export string }
		if err := decoder.Decode(&p); err != nil {
			t.Fatal(err)
		}
		exportFiles[p.ImportPath] = p.Export
		dir, ours := strings.CutPrefix(p.ImportPath, module)
		if !ours {
			continue
		}
		// "go test" repeats a cached result unless something that the test itself has read changes.
		if _, err := os.ReadDir(p.Dir); err != nil {
			t.Fatal(err)
		}
		if isInternal(p.ImportPath) {
			internalByName[p.Name] = p.ImportPath
		} else if p.Name != "main" {
			public = append(public, dir)
		}
	}
	open := func(path string) (io.ReadCloser, error) { return os.Open(exportFiles[path]) }
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", open)
	return importerFunc(func(importPath string) (*types.Package, error) {
		// No other module can name an internal package, so it may have moved.
		if exportFiles[importPath] == "" && isInternal(importPath) {
			importPath = cmp.Or(internalByName[path.Base(importPath)], importPath)
		}
		return compiled.Import(importPath)
	}), public
}

type importerFunc func(path string) (*types.Package, error)

func (f importerFunc) Import(path string) (*types.Package, error) { return f(path) }

func isInternal(importPath string) bool {
	return strings.HasPrefix(importPath, module) && strings.Contains(importPath+"/", "/internal/")
}

func typeCheck(path, source string, imports types.Importer) (*types.Package, error) {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, path, source, 0)
	if err != nil {
		return nil, err
	}
	config := types.Config{Importer: imports, IgnoreFuncBodies: true}
	return config.Check(path, files, []*ast.File{file}, nil)
}

// incompatibleChanges compares a package with its outline at the release. Types
// of other packages are compared by name, so a change inside an internal one passes.
func incompatibleChanges(released string, today *types.Package, imports types.Importer) (messages []string) {
	old, err := typeCheck(today.Path(), released, imports)
	if err != nil {
		return []string{"a type that the released API names is gone: " + err.Error()}
	}
	for _, change := range apidiff.Changes(old, today).Changes {
		if !change.Compatible && !newRPC.MatchString(change.Message) {
			messages = append(messages, change.Message)
		}
	}
	return messages
}

// newRPC matches the method that a new RPC adds to gRPC's generated client. As in any gRPC
// API, a program that fakes that interface must embed it.
var newRPC = regexp.MustCompile(`^GatewayServiceClient\.\w+: added$`)

func TestReleasedGoAPIHolds(t *testing.T) {
	imports, public := compile(t)
	snapshots := snapshotPath(t, "go")
	err := fs.WalkDir(os.DirFS(snapshots), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		released, err := os.ReadFile(filepath.Join(snapshots, name))
		if err != nil {
			return err
		}
		dir := strings.TrimSuffix(name, ".txt")
		today, err := imports.Import(module + dir)
		if err != nil {
			t.Errorf("the released package %s is gone: %v", dir, err)
			return nil
		}
		for _, message := range incompatibleChanges(string(released), today, imports) {
			t.Errorf("%s: %s", dir, message)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	if renewing() && !t.Failed() {
		renewOutlines(t, snapshots, public, imports)
	}
}

// An alias of an internal type, or a field of one, lets other modules use that
// type's members, which apidiff does not look at.
func TestReleasedMembersOfInternalTypesHold(t *testing.T) {
	imports, public := compile(t)
	Compare(t, "go-members", func(f *Facts) {
		for _, dir := range public {
			pkg, err := imports.Import(module + dir)
			if err != nil {
				t.Fatal(err)
			}
			for _, name := range pkg.Scope().Names() {
				if object, ok := pkg.Scope().Lookup(name).(*types.TypeName); ok && object.Exported() {
					addMembers(f, dir+"."+name, object.Type())
					for _, field := range exportedFields(object.Type()) {
						addMembers(f, dir+"."+name+"."+field.Name(), field.Type())
					}
				}
			}
		}
	})
}

// addMembers adds the fields and methods of t, if it is internal.
func addMembers(f *Facts, subject string, t types.Type) {
	if pointer, ok := t.(*types.Pointer); ok {
		t = pointer.Elem()
	}
	named, ok := types.Unalias(t).(*types.Named)
	if !ok || named.Obj().Pkg() == nil || !isInternal(named.Obj().Pkg().Path()) {
		return
	}
	text := func(t types.Type) string { return types.TypeString(t, (*types.Package).Name) }
	if types.Comparable(named) {
		f.Addf("%s is comparable", subject)
	}
	for _, field := range exportedFields(named) {
		f.Addf("%s.%s %s", subject, field.Name(), text(field.Type()))
	}
	for method := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if method.Obj().Exported() {
			f.Addf("%s.%s %s", subject, method.Obj().Name(), text(withoutNames(method.Type().(*types.Signature))))
		}
	}
}

func exportedFields(t types.Type) (fields []*types.Var) {
	if s, ok := t.Underlying().(*types.Struct); ok {
		fields = slices.DeleteFunc(slices.Collect(s.Fields()), func(field *types.Var) bool { return !field.Exported() })
	}
	return fields
}

func withoutNames(s *types.Signature) *types.Signature {
	strip := func(list *types.Tuple) *types.Tuple {
		var unnamed []*types.Var
		for v := range list.Variables() {
			unnamed = append(unnamed, types.NewParam(token.NoPos, nil, "", v.Type()))
		}
		return types.NewTuple(unnamed...)
	}
	return types.NewSignatureType(nil, nil, nil, strip(s.Params()), strip(s.Results()), s.Variadic())
}

// enginePackages export names for the program's own use. What their outlines
// hold stays guarded, but a renewal adds nothing to them.
var enginePackages = []string{"binding", "lwm2m"}

func renewOutlines(t *testing.T, snapshots string, public []string, imports types.Importer) {
	for _, dir := range public {
		if slices.Contains(enginePackages, dir) {
			continue
		}
		pkg, err := imports.Import(module + dir)
		if err != nil {
			t.Fatal(err)
		}
		text, err := outline(pkg)
		if err != nil {
			t.Fatal(err)
		}
		// apidiff would take whatever the outline lacks for an addition.
		again, err := typeCheck(pkg.Path(), text, imports)
		if err != nil {
			t.Fatal(err)
		}
		if changes := apidiff.Changes(again, pkg).Changes; len(changes) > 0 {
			t.Errorf("the outline of %s differs from the package: %v", dir, changes)
		}
		writeSnapshot(t, filepath.Join(snapshots, dir+".txt"), text)
	}
}

func TestOnlyIncompatibleGoChangesFail(t *testing.T) {
	const source = `package p
		const Limit, Share = 160, 0.5
		type Bearer interface{ Close() error }
		type Part struct { base; Data string; used bool }
		type base struct{ ID int }
		func (Part) Len() int
		func Open(url string) Bearer`
	check := func(source string) *types.Package {
		pkg, err := typeCheck("p", source, nil)
		if err != nil {
			t.Fatal(err)
		}
		return pkg
	}
	released, err := outline(check(source))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ from, to, want string }{
		{"used bool", "Class int", ""},
		{"func Open", "func Check()\nfunc Open", ""},
		{"Open", "Dial", "Open: removed"},
		{"url string", "url string, more ...int", "Open: changed"},
		{"160", "140", "Limit: value changed"},
		{"Close() error", "Close() error; Flush()", "Bearer.Flush: added"},
		{"used bool", "used []bool", "Part: old is comparable, new is not"},
		{"ID int", "", "ID: removed"},
		{"(Part)", "(*Part)", "Part.Len: removed"},
	} {
		got := strings.Join(incompatibleChanges(released, check(strings.Replace(source, c.from, c.to, 1)), nil), "\n")
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%q to %q: got %q, want %q", c.from, c.to, got, c.want)
		}
	}
}
