package main

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const thirdPartyLicences = "THIRD-PARTY-LICENSES"

// linkedModule is a module whose code is in the program.
type linkedModule struct {
	dir string
	// packages are the directories of its packages that are linked in.
	packages []string
}

// licences returns the licences of all that is linked in under a build's environment.
func (r release) licences(env []string) (file, error) {
	packages, err := output(r.root, env, "go", "list", "-deps", "-f",
		"{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}}\t{{.Dir}}\t{{$.Dir}}{{end}}{{end}}", "./cmd/"+program)
	if err != nil {
		return file{}, err
	}
	modules := map[string]linkedModule{}
	for line := range strings.Lines(packages) {
		if fields := strings.Split(strings.TrimSpace(line), "\t"); len(fields) == 3 {
			modules[fields[0]] = linkedModule{fields[1], append(modules[fields[0]].packages, fields[2])}
		}
	}
	goRoot, err := output(r.root, env, "go", "env", "GOROOT")
	if err != nil {
		return file{}, err
	}
	// Distributions move Go's own licence out of GOROOT.
	if _, err := os.Stat(filepath.Join(goRoot, "LICENSE")); err == nil {
		modules["The Go standard library"] = linkedModule{dir: goRoot}
	}
	var notices bytes.Buffer
	for _, name := range slices.Sorted(maps.Keys(modules)) {
		if err := appendLicences(&notices, name, modules[name]); err != nil {
			return file{}, err
		}
	}
	return file{thirdPartyLicences, 0o644, notices.Bytes()}, nil
}

// licenceDirs returns the module's own directory and each one on the way to a
// linked package, since code that a module copied in keeps its licence there.
func (m linkedModule) licenceDirs() []string {
	dirs := []string{m.dir}
	for _, dir := range m.packages {
		for ; len(dir) > len(m.dir); dir = filepath.Dir(dir) {
			dirs = append(dirs, dir)
		}
	}
	slices.Sort(dirs)
	return slices.Compact(dirs)
}

var licenceName = regexp.MustCompile(`(?i)^(\w+-)?(licen[cs]e|copying|notice|unlicense)([-_]\w+)*(\.md|\.txt)?$`)

func appendLicences(notices *bytes.Buffer, name string, m linkedModule) error {
	before := notices.Len()
	for _, dir := range m.licenceDirs() {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return err
		}
		for _, e := range entries {
			if !e.Type().IsRegular() || !licenceName.MatchString(e.Name()) {
				continue
			}
			path := filepath.Join(dir, e.Name())
			text, err := os.ReadFile(path)
			if err != nil {
				return err
			}
			fmt.Fprintf(notices, "==== %s: %s ====\n\n%s\n", name, filepath.ToSlash(path[len(m.dir)+1:]), text)
		}
	}
	if notices.Len() == before {
		return fmt.Errorf("%s is linked in, and has no licence file", name)
	}
	return nil
}
