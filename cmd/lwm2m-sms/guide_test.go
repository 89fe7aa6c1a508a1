//go:build unix

package main

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// shownHome stands for the reader's folder, in a page's outputs and files.
const shownHome = "/home/you"

// TestGuides types the console blocks of each page into a shell of its own; see step.
func TestGuides(t *testing.T) {
	t.Parallel()
	root, pages := os.DirFS(testenv.Root(t)), []string{"README.md"}
	err := fs.WalkDir(root, "docs", func(path string, _ fs.DirEntry, err error) error {
		if filepath.Ext(path) == ".md" {
			pages = append(pages, path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	guides := 0
	for _, path := range pages {
		page, err := fs.ReadFile(root, path)
		if err != nil {
			t.Fatal(err)
		}
		if !strings.Contains(string(page), "```console") {
			continue
		}
		guides++
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			if err := followGuide(t, string(page), patience); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		})
	}
	if guides == 0 {
		t.Error("no page has a console block")
	}
}

func TestGuideThatIsWrongFails(t *testing.T) {
	t.Parallel()
	const start = "```text title=\"name\"\nmeter-1\n```\n```console\n$ NAME=$(cat \\\n  name)\n"
	for commands, want := range map[string]string{
		"$ echo $NAME\nmeter-1\n$ false # this fails\n":      "<nil>",
		"$ echo $NAME\nmeter-2\n":                            "line 7: echo $NAME",
		"$ echo $NAME >&2\n":                                 "line 7: echo $NAME",
		"$ echo $NAME # until it is right\nmeter-2\n":        "line 7: echo $NAME",
		"$ echo $NAME &\nmeter-2\n":                          "line 7: echo $NAME",
		"$ true # this fails\n":                              "exited with 0",
		"$ lwm2m-sms no-such-command\n...\n":                 "exited with 2",
		"```\n```console\nlwm2m-sms version\n":               "line 9: a console block must begin",
		"```\n```sh\nlwm2m-sms this-block-is-only-shown\n$ ": "<nil>",
	} {
		contains(t, fmt.Sprint(followGuide(t, start+commands+"\n```\n", 0)), want)
	}
}

// followGuide returns the first difference between a page and what happens. A step
// whose output may yet become right gets the time to settle.
func followGuide(t *testing.T, page string, settle time.Duration) error {
	t.Helper()
	steps, err := parseGuide(withFreePorts(t, page))
	if err != nil {
		return err
	}
	for _, s := range steps {
		for _, tool := range regexp.MustCompile(`\b(curl|jq|openssl|python3|coap-[a-z]+-notls)\b`).FindAllString(s.command, -1) {
			testenv.Program(t, tool)
		}
	}
	sh := newShell(t)
	for _, s := range steps {
		if s.file != "" {
			sh.user.write(s.file, strings.ReplaceAll(s.text, shownHome, sh.user.home))
		} else if err := sh.follow(s, settle); err != nil {
			return fmt.Errorf("line %d: %s%w", s.line, s.command, err)
		}
	}
	return nil
}

// withFreePorts gives a page ports of its own on 127.0.0.1, since pages run side by side.
func withFreePorts(t *testing.T, page string) string {
	free := map[string]string{}
	return regexp.MustCompile(`127\.0\.0\.1:[1-9]\d+`).ReplaceAllStringFunc(page, func(address string) string {
		if free[address] == "" {
			free[address] = testenv.Address(t)
		}
		return free[address]
	})
}

// shell is a user's bash, with the program on its PATH.
type shell struct {
	user     *user
	process  *process
	input    io.Writer
	outputs  string // a folder with a file for each command
	commands int
}

func newShell(t *testing.T) *shell {
	t.Helper()
	bin := t.TempDir()
	u := newUser(t).with("PATH="+bin+":"+os.Getenv("PATH"), "TZ=UTC")
	if err := os.Symlink(u.command().Path, filepath.Join(bin, "lwm2m-sms")); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(testenv.Program(t, "bash"))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	sh := &shell{user: u, input: input, outputs: t.TempDir(), process: u.spawn(cmd)}
	t.Cleanup(func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }) // all may have ended
	// If the tests are killed, the shell's input ends, and it takes its process group with it.
	if _, err := fmt.Fprintln(input, "trap 'kill -KILL -$$' EXIT"); err != nil {
		t.Fatal(err)
	}
	return sh
}

// enter runs a command. It returns the exit status, and a function that reads the output so far.
func (sh *shell) enter(command string) (status string, output func() string) {
	sh.commands++
	path := filepath.Join(sh.outputs, fmt.Sprint(sh.commands))
	if _, err := fmt.Fprintf(sh.input, "{ %s} >>%q 2>&1 </dev/null; echo \"command %d: $?\"\n", command, path, sh.commands); err != nil {
		sh.user.t.Fatal(err)
	}
	ended := regexp.MustCompile(fmt.Sprintf(`command %d: (\d+)\n`, sh.commands))
	eventually(sh.user.t, "this has ended: "+command, func() bool { return ended.MatchString(sh.process.stdout.String()) })
	status = ended.FindStringSubmatch(sh.process.stdout.String())[1]
	return status, func() string {
		text, err := os.ReadFile(path)
		if err != nil {
			sh.user.t.Fatal(err)
		}
		return strings.ReplaceAll(string(text), sh.user.home, shownHome)
	}
}

func (sh *shell) follow(s step, settle time.Duration) error {
	want := s.text
	if s.inBackground() {
		want += "...\n"
	}
	status, output := sh.enter(s.command)
	for limit := time.Now().Add(settle); ; {
		got := output()
		if (status != "0") == s.mustFail() && shows(want, got) {
			return nil
		}
		if time.Now().After(limit) || !s.inBackground() && !s.mayRepeat() {
			return fmt.Errorf("exited with %s and printed:\n%s\nbut the page shows:\n%s", status, got, s.text)
		}
		time.Sleep(100 * time.Millisecond)
		if !s.inBackground() {
			status, output = sh.enter(s.command)
		}
	}
}
