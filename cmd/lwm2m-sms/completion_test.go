//go:build unix

package main

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

func TestShellsCompleteAtTheTabKey(t *testing.T) {
	const fromFpath = `mkdir functions; lwm2m-sms completion zsh >functions/_lwm2m-sms; fpath=($PWD/functions $fpath); autoload compinit; compinit -u`
	for name, shell := range map[string]struct{ command, setup string }{
		"bash":           {"bash --norc", `eval "$(lwm2m-sms completion bash)"`},
		"zsh":            {"zsh --no-rcs", `eval "$(lwm2m-sms completion zsh)"`},
		"zsh from fpath": {"zsh --no-rcs", fromFpath},
		"fish":           {"fish --no-config", "lwm2m-sms completion fish | source"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			u := newUser(t)
			self, err := os.Executable()
			if err != nil {
				t.Fatal(err)
			}
			if err := os.Symlink(self, filepath.Join(u.home, "lwm2m-sms")); err != nil {
				t.Fatal(err)
			}
			u.write("settings.yaml", "")
			args := strings.Fields(shell.command)
			cmd := exec.Command(testenv.Program(t, args[0]), args[1:]...)
			cmd.Dir = u.home
			cmd.Env = u.with("TERM=xterm", "PATH="+u.home+":"+os.Getenv("PATH")).env
			terminal, err := pty.Start(cmd)
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() {
				terminal.Close()
				_ = cmd.Process.Kill()
				_ = cmd.Wait() // it reports the kill
			})
			var screen output
			go func() { _, _ = io.Copy(&screen, terminal) }() // it ends when the terminal closes

			// After the tabs, Ctrl-A goes to the start of the line, to make it the arguments of echo.
			_, err = terminal.WriteString(shell.setup + "\n" +
				"lwm2m-sms devi\timp\t--dry\t\x01echo >>lines \n" +
				"lwm2m-sms get x --via h\t--encoding=base8\t\x01echo >>lines \n" +
				"lwm2m-sms serve --config sett\t\x01echo >>lines \n")
			if err != nil {
				t.Fatal(err)
			}
			var got []byte
			for deadline := time.Now().Add(patience); strings.Count(string(got), "\n") < 3 && time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
				got, _ = os.ReadFile(filepath.Join(u.home, "lines"))
			}
			const want = "lwm2m-sms devices import --dry-run\nlwm2m-sms get x --via host --encoding=base85\nlwm2m-sms serve --config settings.yaml\n"
			if string(got) != want {
				t.Errorf("got\n%swant\n%sThe terminal showed %q", got, want, &screen)
			}
		})
	}
}
