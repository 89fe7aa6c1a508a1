package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/term"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/objects"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/host/handshake"
	"github.com/lwm2msms/lwm2m-sms/plugin"
)

// console is what a command runs in.
type console struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	// terminal is set if standard output is one.
	terminal bool
	build    build
	// conn is the connection to the server, once there is one.
	conn *plugin.Client
	// objects holds the definitions of --objects, if that is given.
	objects *objects.Catalog
	// writeErr is the first failure to write a result.
	writeErr error
}

func newConsole(stdin io.Reader, stdout, stderr io.Writer) *console {
	f, ok := stdout.(*os.File)
	return &console{stdin: stdin, stdout: stdout, stderr: stderr, terminal: ok && term.IsTerminal(int(f.Fd()))}
}

// Write writes to standard output untouched. A failure ends up in the exit status.
func (c *console) Write(p []byte) (int, error) {
	n, err := c.stdout.Write(p)
	if c.writeErr == nil {
		c.writeErr = err
	}
	return n, err
}

// printf writes one line of a result.
func (c *console) printf(format string, args ...any) {
	fmt.Fprintln(c, payload.Escape(fmt.Sprintf(format, args...)))
}

// progressf writes one line of progress.
func (c *console) progressf(format string, args ...any) {
	fmt.Fprintln(c.stderr, payload.Escape(fmt.Sprintf(format, args...)))
}

// exit reports err, and returns the exit status.
func (c *console) exit(err error) int {
	if err == nil {
		err = c.writeErr
	}
	if err == nil {
		return 0
	}
	for line := range strings.SplitSeq(explain(err), "\n") {
		// Without the level, a go-plugin host logs the cause of our end as debug output.
		c.progressf("%slwm2m-sms: %s", textIf(handshake.Launched(), "[ERROR] "), line)
	}
	if e, ok := errors.AsType[exitError](err); ok {
		return e.status
	}
	return exitFailure
}

// explain returns an error's text without gRPC's wrapping.
func explain(err error) string {
	var remote interface {
		error
		GRPCStatus() *status.Status
	}
	if !errors.As(err, &remote) {
		return err.Error()
	}
	message := remote.GRPCStatus().Message()
	// gRPC refuses such a request before the server's own code sees it.
	if remote.GRPCStatus().Code() == codes.ResourceExhausted && strings.Contains(message, "received message larger than max") {
		message += "; send less at a time, or raise the gateway's grpc_max_message"
	}
	return strings.Replace(err.Error(), remote.Error(), message, 1)
}

// printJSON writes v on one line.
func (c *console) printJSON(v any) error {
	line, err := flat.JSON(v)
	if err != nil {
		return err
	}
	_, err = c.Write(append(line, '\n'))
	return err
}

// table lines up rows in columns.
type table struct {
	w   *tabwriter.Writer
	out *bufio.Writer
}

func (c *console) table() table {
	out := bufio.NewWriter(c) // tabwriter writes cell by cell
	return table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), out}
}

func (t table) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = payload.Escape(cell)
		if cell == "" {
			cells[i] = "-"
		}
	}
	fmt.Fprintln(t.w, strings.Join(cells, "\t"))
}

// namedValue adds a name and its value, unless that is empty.
func (t table) namedValue(name, value string) {
	if value != "" {
		t.row(name, value)
	}
}

func (t table) flush() error { return errors.Join(t.w.Flush(), t.out.Flush()) }

// when writes a time for people, in their zone.
func when(t *timestamppb.Timestamp) string {
	if t == nil {
		return ""
	}
	return t.AsTime().Local().Format(time.DateTime)
}

// Quoted text is matched too, so that nothing in a device's text is taken for a time.
var quotedOrStamp = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ`)

// inLocalZone rewrites the times in a text of the gateway's, which are in UTC, as when writes them.
func inLocalZone(text string) string {
	return quotedOrStamp.ReplaceAllStringFunc(text, func(match string) string {
		t, err := time.Parse(time.RFC3339, match)
		if err != nil {
			return match
		}
		return when(timestamppb.New(t))
	})
}

// join joins the parts that are not empty.
func join(separator string, parts ...string) string {
	var kept []string
	for _, part := range parts {
		if part != "" {
			kept = append(kept, part)
		}
	}
	return strings.Join(kept, separator)
}

// textIf returns text if the condition holds.
func textIf(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func plural(n int, noun string) string { return textfile.Plural(n, noun) }
