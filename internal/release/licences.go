package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const thirdPartyLicences = "THIRD-PARTY-LICENSES"

// licences returns the licences of all that is linked in under a build's environment.
func (r release) licences(env []string) (file, error) {
	modules, err := output(r.root, env, "go", "list", "-deps", "-f",
		"{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}}\t{{.Dir}}{{end}}{{end}}", "./cmd/"+program)
	if err != nil {
		return file{}, err
	}
	goRoot, err := output(r.root, env, "go", "env", "GOROOT")
	if err != nil {
		return file{}, err
	}
	lines := strings.FieldsFunc(modules, func(r rune) bool { return r == '\n' })
	// Distributions move Go's own licence out of GOROOT.
	if _, err := os.Stat(filepath.Join(goRoot, "LICENSE")); err == nil {
		lines = append(lines, "The Go standard library\t"+goRoot)
	}
	slices.Sort(lines)
	var notices bytes.Buffer
	for _, line := range slices.Compact(lines) {
		module, dir, _ := strings.Cut(line, "\t")
		if err := appendLicences(&notices, module, dir); err != nil {
			return file{}, err
		}
	}
	return file{thirdPartyLicences, 0o644, notices.Bytes()}, nil
}

var licenceName = regexp.MustCompile(`(?i)^(\w+-)?(licen[cs]e|copying|notice|unlicense)([-_]\w+)*(\.md|\.txt)?$`)

func appendLicences(notices *bytes.Buffer, module, dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	before := notices.Len()
	for _, e := range entries {
		if e.Type().IsRegular() && licenceName.MatchString(e.Name()) {
			text, err := os.ReadFile(filepath.Join(dir, e.Name()))
			if err != nil {
				return err
			}
			fmt.Fprintf(notices, "==== %s: %s ====\n\n%s\n", module, e.Name(), text)
		}
	}
	if notices.Len() == before {
		return fmt.Errorf("%s is linked in, and has no licence file", module)
	}
	return nil
}
