package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const program = "lwm2m-sms"

type target struct {
	os, arch string
	// debian, rpm and image are the architectures of those packages, where it has them.
	debian, rpm, image string
}

func (t target) String() string { return t.os + "/" + t.arch }

var targets = []target{
	{os: "linux", arch: "amd64", debian: "amd64", rpm: "x86_64", image: "amd64"},
	{os: "linux", arch: "arm64", debian: "arm64", rpm: "aarch64", image: "arm64"},
	{os: "linux", arch: "armv7", debian: "armhf", rpm: "armv7hl"},
	{os: "darwin", arch: "amd64"},
	{os: "darwin", arch: "arm64"},
	{os: "windows", arch: "amd64"},
}

// release is one version of the program.
type release struct {
	// root is the directory of go.mod.
	root, version string
	time          time.Time
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("release: ")
	version := flag.String("version", "", "the `version`, such as 1.2.3 (default: the commit's tag, else 0.0.0-DATE.COMMIT)")
	only := flag.String("target", "", fmt.Sprintf("build only this `OS/ARCH`, one of %v", targets))
	out := flag.String("out", "dist", "the `directory` to write to")
	flag.Parse()
	if flag.NArg() > 0 {
		log.Fatalf("%q is no flag; see -help", flag.Arg(0))
	}
	if err := run(*version, *only, *out); err != nil {
		log.Fatal(err)
	}
}

func run(version, only, out string) error {
	chosen := slices.DeleteFunc(slices.Clone(targets), func(t target) bool { return only != "" && t.String() != only })
	if len(chosen) == 0 {
		return fmt.Errorf("target %q is not one of %v", only, targets)
	}
	root, err := output("", nil, "go", "list", "-m", "-f", "{{.Dir}}")
	if err != nil {
		return err
	}
	r, err := newRelease(root, version)
	if err != nil {
		return err
	}
	docs, err := manual(os.DirFS(root))
	if err != nil {
		return err
	}
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	var sums bytes.Buffer
	for _, t := range chosen {
		packages, err := r.build(t, docs)
		if err != nil {
			return fmt.Errorf("%v: %w", t, err)
		}
		for _, p := range packages {
			if err := os.WriteFile(filepath.Join(out, p.name), p.data, 0o644); err != nil {
				return err
			}
			fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(p.data), p.name)
			fmt.Println(filepath.Join(out, p.name))
		}
	}
	return os.WriteFile(filepath.Join(out, "SHA256SUMS"), sums.Bytes(), 0o644)
}

var semanticVersion = regexp.MustCompile(`^\d+\.\d+\.\d+(-[0-9A-Za-z.]+)?$`)

func newRelease(root, version string) (release, error) {
	r := release{root: root, version: version, time: time.Now().UTC()}
	commit, gitErr := output(root, nil, "git", "log", "-1", "--format=%ct %H")
	stamp, hash, _ := strings.Cut(commit, " ")
	if seconds, err := strconv.ParseInt(stamp, 10, 64); err == nil {
		r.time = time.Unix(seconds, 0).UTC()
	}
	if version == "" {
		if gitErr != nil {
			return r, errors.Join(errors.New("outside a git checkout, give -version"), gitErr)
		}
		var err error
		if r.version, err = output(root, nil, "git", "describe", "--exact-match", "--tags", "--match", "v[0-9]*"); err != nil {
			r.version = fmt.Sprintf("0.0.0-%s.g%.7s", r.time.Format("20060102150405"), hash)
		}
	}
	r.version = strings.TrimPrefix(r.version, "v")
	if !semanticVersion.MatchString(r.version) {
		return r, fmt.Errorf("version %q is not like 1.2.3 or 1.2.3-rc.1", r.version)
	}
	return r, nil
}

// build compiles the program for a target, and returns its packages.
func (r release) build(t target, docs []file) ([]file, error) {
	scratch, err := os.MkdirTemp("", program)
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	// The levels are set, so that the builder's own cannot narrow where the result runs.
	env := []string{"CGO_ENABLED=0", "GOOS=" + t.os, "GOARCH=" + strings.TrimSuffix(t.arch, "v7"), "GOARM=7", "GOAMD64=v1", "GOARM64=v8.0"}
	path := filepath.Join(scratch, program)
	// -buildvcs overrides any GOFLAGS that would keep the commit out of "version".
	_, err = output(r.root, env, "go", "build", "-trimpath", "-buildvcs=auto", "-ldflags", "-s -w -X main.version="+r.version, "-o", path, "./cmd/"+program)
	if err != nil {
		return nil, err
	}
	executable, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	licences, err := r.licences(env)
	if err != nil {
		return nil, err
	}
	return r.pack(t, executable, append(slices.Clone(docs), licences))
}

// output runs a command in dir, with more in its environment.
func output(dir string, env []string, name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(os.Environ(), env...), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", name, args[0], err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(out)), nil
}
