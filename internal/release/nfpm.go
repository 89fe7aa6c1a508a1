package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// pinnedNfpm is run where no nfpm is on the PATH. It stays out of go.mod, which would pass its dependencies on to every host.
const pinnedNfpm = "github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0"

// linuxPackages returns the .deb and the .rpm that linux/nfpm.yaml describes.
func (r release) linuxPackages(t target, executable []byte, docs []file) ([]file, error) {
	sources, err := r.packageSources()
	if err != nil {
		return nil, err
	}
	scratch, err := os.MkdirTemp("", program)
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	if err := r.writeTree(scratch, slices.Concat(sources, []file{{program, 0o755, executable}}, moveInto("doc", docs))); err != nil {
		return nil, err
	}
	// To dpkg and rpm a hyphen starts a packager's revision, and a tilde marks a pre-release.
	version := strings.ReplaceAll(r.version, "-", "~")
	var packages []file
	for _, p := range []struct{ arch, name string }{
		{t.debian, fmt.Sprintf("%s_%s_%s.deb", program, version, t.debian)},
		{t.rpm, fmt.Sprintf("%s-%s-1.%s.rpm", program, version, t.rpm)},
	} {
		env := []string{"ARCH=" + p.arch, "VERSION=" + version, fmt.Sprint("SOURCE_DATE_EPOCH=", r.time.Unix())}
		if err := nfpm(scratch, env, "package", "--target", p.name); err != nil {
			return nil, err
		}
		data, err := os.ReadFile(filepath.Join(scratch, p.name))
		if err != nil {
			return nil, err
		}
		packages = append(packages, file{name: p.name, data: data})
	}
	return packages, nil
}

func nfpm(dir string, env []string, args ...string) error {
	name := "nfpm"
	if _, err := exec.LookPath(name); err != nil {
		name = "go"
		args = append([]string{"run", pinnedNfpm}, args...)
	}
	_, err := output(dir, env, name, args...)
	return err
}

// packageSources returns what nfpm.yaml takes from the checkout.
func (r release) packageSources() ([]file, error) {
	linux, linuxErr := readTree(os.DirFS(filepath.Join(r.root, "internal/release/linux")), ".")
	completion, completionErr := readTree(os.DirFS(filepath.Join(r.root, "internal/cli")), "completion")
	man, manErr := fs.ReadFile(os.DirFS(r.root), "docs/reference/lwm2m-sms.1")
	if err := errors.Join(linuxErr, completionErr, manErr); err != nil {
		return nil, err
	}
	// A checkout on Windows may have CRLF, which would break the scripts.
	unix := func(text []byte) []byte { return bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")) }
	sources := slices.Concat(linux, completion)
	for i := range sources {
		sources[i].data = unix(sources[i].data)
	}
	return append(sources, file{"lwm2m-sms.1.gz", 0o644, gzipped(unix(man))}), nil
}

// writeTree writes files below dir. nfpm copies their modes and times, so neither may depend on the builder's umask or clock.
func (r release) writeTree(dir string, files []file) error {
	for _, f := range files {
		path := filepath.Join(dir, f.name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, f.data, f.mode), os.Chmod(path, f.mode)); err != nil {
			return err
		}
	}
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != dir {
			err = os.Chmod(path, 0o755)
		}
		return errors.Join(err, os.Chtimes(path, r.time, r.time))
	})
}
