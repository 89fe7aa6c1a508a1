//go:build unix

package web

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// patience bounds each wait for the browser.
const patience = 2 * time.Minute

type object = map[string]any

// browser is one tab of a headless Chromium, driven by the DevTools protocol over a pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	replies  *os.File
	reader   *bufio.Reader
	session  string
	lastID   int
	// complaints are what the pages have logged or thrown.
	complaints []string
}

func startBrowser(t *testing.T) *browser {
	chromium := testenv.Program(t, "chromium")
	// Its helpers may outlive it and write on, which t.TempDir would count as a failure.
	profile, err := os.MkdirTemp("", "chromium")
	b := &browser{t: t}
	b.must(err)
	t.Cleanup(func() { os.RemoveAll(profile) })
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--user-data-dir=" + profile, "--remote-debugging-pipe",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it does not start as root otherwise
	}
	var in, out *os.File
	in, b.commands, err = os.Pipe()
	b.must(err)
	b.replies, out, err = os.Pipe()
	b.must(err)
	cmd := exec.Command(chromium, append(args, "about:blank")...)
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{in, out}, &syscall.SysProcAttr{Setpgid: true}
	b.must(cmd.Start())
	in.Close()
	out.Close()
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // it may have ended
		_ = cmd.Wait()
		b.commands.Close()
		b.replies.Close()
	})
	b.reader = bufio.NewReader(b.replies)
	var target struct{ TargetID, SessionID string }
	b.call("Target.createTarget", object{"url": "about:blank"}, &target)
	b.call("Target.attachToTarget", object{"targetId": target.TargetID, "flatten": true}, &target)
	b.session = target.SessionID
	b.call("Log.enable", nil, nil)
	b.call("Runtime.enable", nil, nil)
	return b
}

func (b *browser) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b *browser) call(method string, params object, result any) {
	b.t.Helper()
	b.must(b.try(method, params, result))
}

// try returns the browser's refusal of a command.
func (b *browser) try(method string, params object, result any) error {
	b.t.Helper()
	b.lastID++
	command, err := json.Marshal(struct {
		ID      int    `json:"id"`
		Session string `json:"sessionId,omitempty"`
		Method  string `json:"method"`
		Params  object `json:"params,omitempty"`
	}{b.lastID, b.session, method, params})
	b.must(err)
	_, err = b.commands.Write(append(command, 0))
	b.must(err)
	b.must(b.replies.SetReadDeadline(time.Now().Add(patience)))
	for {
		line, err := b.reader.ReadBytes(0)
		b.must(err)
		var reply struct {
			ID                    int
			Method                string
			Params, Result, Error json.RawMessage
		}
		b.must(json.Unmarshal(line[:len(line)-1], &reply))
		switch {
		case reply.Method == "Runtime.exceptionThrown", reply.Method == "Log.entryAdded" && strings.Contains(string(reply.Params), "Security Policy"):
			b.complaints = append(b.complaints, string(reply.Params))
		case reply.ID != b.lastID:
		case reply.Error != nil:
			return fmt.Errorf("%s: %s", method, reply.Error)
		case result == nil:
			return nil
		default:
			return json.Unmarshal(reply.Result, result)
		}
	}
}

// evaluate returns an expression's value, or nil if it throws or the page is being replaced.
func (b *browser) evaluate(expression string) any {
	b.t.Helper()
	var got struct {
		Result           struct{ Value any }
		ExceptionDetails any
	}
	err := b.try("Runtime.evaluate", object{"expression": expression, "returnByValue": true, "awaitPromise": true}, &got)
	if err != nil || got.ExceptionDetails != nil {
		return nil
	}
	return got.Result.Value
}

func (b *browser) text() string { return fmt.Sprint(b.evaluate("document.body.innerText")) }

// until waits for an expression to be true.
func (b *browser) until(expression string) {
	b.t.Helper()
	for limit := time.Now().Add(patience); b.evaluate(expression) != true; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(limit) {
			b.t.Fatalf("gave up waiting for %s on:\n%s", expression, b.text())
		}
	}
}

// leave does what leads to another page, and waits for that.
func (b *browser) leave(act func()) {
	b.t.Helper()
	b.evaluate("window.left = true")
	act()
	b.until(`!window.left && document.readyState === "complete"`)
}

func (b *browser) open(address string) {
	b.t.Helper()
	b.leave(func() { b.call("Page.navigate", object{"url": address}, nil) })
}

func (b *browser) setWidth(width int) {
	b.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false}, nil)
}

// click presses the mouse on the middle of an element, so that one which is covered or beyond the edge is missed.
func (b *browser) click(selector string) {
	b.t.Helper()
	middle, ok := b.evaluate(fmt.Sprintf(`{
		const e = document.querySelector(%q);
		e.scrollIntoView({block: "center"});
		const box = e.getClientRects()[0];
		[box.x + box.width / 2, box.y + box.height / 2]
	}`, selector)).([]any)
	if !ok {
		b.t.Fatalf("there is no %s on:\n%s", selector, b.text())
	}
	for _, event := range []string{"mousePressed", "mouseReleased"} {
		b.call("Input.dispatchMouseEvent", object{"type": event, "x": middle[0], "y": middle[1], "button": "left", "clickCount": 1}, nil)
	}
}

// follow clicks what leads to another page.
func (b *browser) follow(selector string) {
	b.t.Helper()
	b.leave(func() { b.click(selector) })
}

func (b *browser) write(selector, text string) {
	b.t.Helper()
	b.evaluate(fmt.Sprintf("document.querySelector(%q).select(); document.querySelector(%[1]q).focus()", selector))
	b.call("Input.insertText", object{"text": text}, nil)
}

// screenshot saves the whole page among the test's artifacts, if go test keeps those.
func (b *browser) screenshot(name string) {
	b.t.Helper()
	if flag.Lookup("test.artifacts").Value.String() != "true" {
		return
	}
	var shot struct{ Data []byte }
	b.call("Page.captureScreenshot", object{"captureBeyondViewport": true, "clip": b.evaluate(
		"({x: 0, y: 0, scale: 1, width: innerWidth, height: Math.ceil(document.body.getBoundingClientRect().height)})",
	)}, &shot)
	b.must(os.WriteFile(filepath.Join(b.t.ArtifactDir(), name+".png"), shot.Data, 0o644))
}
