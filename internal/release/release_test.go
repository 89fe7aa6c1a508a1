package main

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// These tests pack a stand-in for the program. .ci/install-check builds, installs and runs the real one.

var (
	sample     = release{version: "1.2.3-rc.1", time: time.Unix(1_800_000_000, 0).UTC()}
	sampleDocs = []file{{"LICENSE", 0o644, []byte("licence")}, {"docs/how-to/install.md", 0o644, []byte("manual")}}
)

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

// packed writes packages to a directory, and returns a function that runs a program beside them.
func packed(t *testing.T, packages ...file) func(name string, args ...string) string {
	dir := t.TempDir()
	for _, p := range packages {
		must(0, os.WriteFile(filepath.Join(dir, p.name), p.data, 0o600))(t)
	}
	return func(name string, args ...string) string {
		t.Helper()
		return must(output(dir, []string{"TZ=UTC", "LC_ALL=C"}, testenv.Program(t, name), args...))(t)
	}
}

func TestTarReadsTheArchive(t *testing.T) {
	run := packed(t, must(sample.archive(targets[2], []byte("odd"), sampleDocs))(t))
	contains(t, run("tar", "-tvzf", "lwm2m-sms_1.2.3-rc.1_linux_armv7.tar.gz"),
		"-rwxr-xr-x root/root 3 2027-01-15 08:00 lwm2m-sms_1.2.3-rc.1_linux_armv7/lwm2m-sms", "_armv7/docs/how-to/install.md")
}

func TestWindowsGetsAZipWithAnExe(t *testing.T) {
	packages := must(sample.pack(target{os: "windows", arch: "amd64"}, []byte("program"), sampleDocs))(t)
	if len(packages) != 1 || packages[0].name != "lwm2m-sms_1.2.3-rc.1_windows_amd64.zip" {
		t.Fatalf("got %d packages, the first %s", len(packages), packages[0].name)
	}
	archive := must(zip.NewReader(bytes.NewReader(packages[0].data), int64(len(packages[0].data))))(t)
	contains(t, string(must(fs.ReadFile(archive, "lwm2m-sms_1.2.3-rc.1_windows_amd64/lwm2m-sms.exe"))(t)), "program")
}

func TestLicencesCoverEveryLinkedModule(t *testing.T) {
	text := string(must(release{root: testenv.Root(t)}.licences([]string{"GOOS=linux"}))(t).data)
	contains(t, text, "Mozilla Public License", ": internal/github.com/golang/gddo/LICENSE ====")
	for _, module := range []string{
		"github.com/hashicorp/go-plugin", "modernc.org/sqlite", "github.com/xuri/excelize/v2", "github.com/richardlehane/mscfb", "github.com/godbus/dbus/v5",
		"github.com/grpc-ecosystem/grpc-gateway/v2", "github.com/standard-webhooks/standard-webhooks/libraries", "github.com/willabides/kongplete",
	} {
		if !strings.Contains(text, "==== "+module+" v") {
			t.Errorf("the licence of %s is missing", module)
		}
	}
	if err := appendLicences(&bytes.Buffer{}, "example.org/bare", linkedModule{dir: t.TempDir()}); err == nil {
		t.Error("a module without a licence was taken")
	}
}

func TestVersionComesFromTheFlagTheTagOrTheCommit(t *testing.T) {
	dir := t.TempDir()
	git := func(args ...string) {
		must(output(dir, []string{"GIT_COMMITTER_DATE=2027-01-15T08:00:00Z", "GIT_CONFIG_GLOBAL=" + os.DevNull}, testenv.Program(t, "git"),
			append([]string{"-c", "user.name=test", "-c", "user.email=test@example.org"}, args...)...))(t)
	}
	git("init")
	git("commit", "--allow-empty", "--message", "first")
	contains(t, must(newRelease(dir, ""))(t).version, "0.0.0-20270115080000.g")
	git("tag", "v1.4.0")
	for given, want := range map[string]string{"": "1.4.0", "v2.0.0-rc.1": "2.0.0-rc.1"} {
		if r := must(newRelease(dir, given))(t); r.version != want || !r.time.Equal(sample.time) {
			t.Errorf("%q gives %s of %v, want %s", given, r.version, r.time, want)
		}
	}
	for _, bad := range []string{"1.2", "1.2.3 -X main.other=1", "../1.2.3"} {
		if _, err := newRelease(dir, bad); err == nil {
			t.Errorf("version %q was taken", bad)
		}
	}
	if err := run("1.2.3", "linux/mips", dir); err == nil || !strings.Contains(err.Error(), "linux/armv7") {
		t.Errorf("an unknown target gave %v", err)
	}
}

// polkit's rules are JavaScript, so Node can stand in for its engine.
func TestPolkitRuleGrantsOnlyMessagingAndOnlyToTheService(t *testing.T) {
	script := `let rule; const polkit = {addRule: f => rule = f, Result: {YES: "yes"}};` +
		string(must(os.ReadFile("linux/50-lwm2m-sms.rules"))(t)) + `
		for (const [action, user] of [["Messaging", "lwm2m-sms"], ["Messaging", "nobody"], ["Device.Control", "lwm2m-sms"]])
			console.log(rule({id: "org.freedesktop.ModemManager1." + action}, {user}));`
	contains(t, must(output(t.TempDir(), nil, testenv.Program(t, "node"), "--eval", script))(t), "yes undefined undefined")
}
