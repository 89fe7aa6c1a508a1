package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/alecthomas/kong"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/host/handshake"
)

type commands struct {
	Serve  serveCmd  `cmd:"" group:"Running the gateway" help:"Run the gateway, by itself or as the plugin of an LwM2M server."`
	Config configCmd `cmd:"" group:"Running the gateway" help:"Print or check a configuration."`
	Status statusCmd `cmd:"" group:"Running the gateway" help:"Show the state of the gateway: its bearers, devices, queue and budgets."`
	Events eventsCmd `cmd:"" group:"Running the gateway" help:"Print the stored events, oldest first, and then wait for new ones."`

	Get     getCmd     `cmd:"" group:"Talking to devices" help:"Read a resource."`
	Put     putCmd     `cmd:"" group:"Talking to devices" help:"Write a resource."`
	Post    postCmd    `cmd:"" group:"Talking to devices" help:"Execute a resource, or create an instance."`
	Delete  deleteCmd  `cmd:"" group:"Talking to devices" help:"Delete an instance."`
	Fetch   fetchCmd   `cmd:"" group:"Talking to devices" help:"Read several paths in one request (Read-Composite)."`
	Ipatch  ipatchCmd  `cmd:"" group:"Talking to devices" help:"Write several resources in one request (Write-Composite)."`
	Observe observeCmd `cmd:"" group:"Talking to devices" help:"Observe a resource or several, and print its notifications."`
	Wake    wakeCmd    `cmd:"" group:"Talking to devices" help:"Send a trigger: an SMS that asks a sleeping device to contact its LwM2M server."`
	Send    sendCmd    `cmd:"" group:"Talking to devices" help:"Send a plain SMS, with text or data and no CoAP."`
	Pfod    pfodCmd    `cmd:"" group:"Talking to devices" help:"Send a command to a pfodSMS device, and print the response."`

	Devices      devicesCmd      `cmd:"" group:"Keeping track" help:"List, show, add, change, remove, import and export devices."`
	Queue        queueCmd        `cmd:"" group:"Keeping track" help:"List, follow and cancel operations."`
	Jobs         jobsCmd         `cmd:"" group:"Keeping track" help:"List, follow, cancel and retry the jobs that run one command for many devices."`
	Observations observationsCmd `cmd:"" group:"Keeping track" help:"List and cancel observations."`
	Usage        usageCmd        `cmd:"" group:"Keeping track" help:"Show SMS and their cost, and set a SIM's lifetime count."`

	Decode  decodeCmd  `cmd:"" group:"Without a running gateway" help:"Explain an SMS that is given as a PDU in hex, and the CoAP message in it."`
	Encode  encodeCmd  `cmd:"" group:"Without a running gateway" help:"Print a plain SMS or a CoAP request as PDUs in hex, without sending it."`
	Doctor  doctorCmd  `cmd:"" group:"Without a running gateway" help:"List serial ports, probe a modem, and say what to mend."`
	Store   storeCmd   `cmd:"" group:"Without a running gateway" help:"Back up a SQLite store, or copy it to PostgreSQL."`
	Sim     simCmd     `cmd:"" group:"Without a running gateway" help:"Run the simulated network, with modems on pseudo-terminals."`
	Version versionCmd `cmd:"" group:"Without a running gateway" help:"Print the version and the build."`

	Completion completionCmd `cmd:"" group:"Without a running gateway" help:"Print the script with which a shell completes commands and flags."`

	ShowVersion kong.VersionFlag `name:"version" hidden:""`
}

func (*commands) Help() string {
	return examples("lwm2m-sms serve --bearer sim:// &", "lwm2m-sms get coap+sms://0015105550101/3/0/0")
}

// examples formats the end of a command's help.
func examples(lines ...string) string { return "Example:\n\n  " + strings.Join(lines, "\n  ") }

// The exit statuses. A 4.xx or 5.xx response exits with its class.
const (
	exitFailure     = 1
	exitUsage       = 2
	exitInterrupted = 130
)

// exitError is an error with an exit status of its own.
type exitError struct {
	status int
	error
}

func usagef(format string, args ...any) error {
	return exitError{exitUsage, fmt.Errorf(format, args...)}
}

// exited is the panic with which kong's exit after --help unwinds to Main.
type exited int

// Main runs a command line, and returns its exit status. release is the version
// that the linker set, if it set one.
func Main(release string, args []string, stdin io.Reader, stdout, stderr io.Writer) (status int) {
	defer func() {
		if r := recover(); r != nil {
			code, ok := r.(exited)
			if !ok {
				panic(r)
			}
			status = int(code)
		}
	}()
	daemon.HeedMemoryLimit()
	con := newConsole(stdin, stdout, stderr)
	con.build = readBuild(release)
	if asksForCompletions(args) {
		return con.exit(printCompletions(con))
	}
	// kong would put U+FFFD in place of such bytes. The argument may be a secret, so it is not quoted.
	if i := slices.IndexFunc(args, func(arg string) bool { return !utf8.ValidString(arg) }); i >= 0 {
		return con.exit(usagef("argument %d is not UTF-8; set the terminal to UTF-8, or give bytes with --hex", i+1))
	}
	args = normalizeArgs(args)
	parsed, err := newParser(con, onlyCommand(args[0])).Parse(args)
	if err != nil {
		return con.exit(usageError(err))
	}
	if err := checkRepeats(parsed); err != nil {
		return con.exit(err)
	}

	ctx := context.Background()
	if parsed.Command() != "serve" { // it follows signals itself
		var stop context.CancelFunc
		ctx, stop = signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
		context.AfterFunc(ctx, stop) // so that a second Ctrl-C ends even a blocked read
	}
	parsed.BindTo(ctx, (*context.Context)(nil))
	err = parsed.Run(con)
	con.disconnect()
	if _, explained := errors.AsType[exitError](err); err != nil && ctx.Err() != nil && !explained {
		return exitInterrupted
	}
	return con.exit(err)
}

func newParser(con *console, options ...kong.Option) *kong.Kong {
	root := &commands{}
	root.Serve.init()
	root.Devices.Add.init()
	root.Devices.Set.init()
	return kong.Must(root, append(options,
		kong.Name("lwm2m-sms"),
		kong.Description("SMS for LwM2M servers: CoAP over SMS, wake-up triggers, and a queue for sleeping devices."),
		kong.Vars{"version": con.build.String()},
		kong.Bind(con),
		kong.Writers(con.stdout, con.stderr),
		kong.Exit(func(status int) { panic(exited(status)) }),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true, WrapUpperBound: 120}),
		kong.WithHyphenPrefixedParameters(true), // --payload -12.5
		kong.TypeMapper(reflect.TypeFor[time.Duration](), kong.MapperFunc(decodeDuration)),
	)...)
}

// onlyCommand leaves the other commands out of a parser, if name is that of one.
// Reading them all would be a third of the program's start.
func onlyCommand(name string) kong.Option {
	var others []string
	found := false
	for field := range reflect.TypeFor[commands]().Fields() {
		if strings.ToLower(field.Name) == name {
			found = true
		} else if _, isCommand := field.Tag.Lookup("cmd"); isCommand {
			others = append(others, field.Name)
		}
	}
	if !found {
		return kong.IgnoreFields()
	}
	return kong.IgnoreFields(`^commands\.(` + strings.Join(others, "|") + `)$`)
}

// checkRepeats refuses a second flag that chooses devices where the command takes one. The parser would keep only the last.
func checkRepeats(parsed *kong.Context) error {
	seen := map[*kong.Flag]bool{}
	for _, step := range parsed.Path {
		flag := step.Flag
		if flag == nil || flag.IsCumulative() || !slices.Contains([]string{"device", "prefix", "search", "batch"}, flag.Name) {
			continue
		}
		if seen[flag] {
			return usagef("--%s is given twice, and this command takes it once", flag.Name)
		}
		seen[flag] = true
	}
	return nil
}

// normalizeArgs accepts what people type besides the grammar: nothing, "help COMMAND",
// and --server before the command.
func normalizeArgs(args []string) []string {
	moved := 0
	switch {
	case len(args) == 0 && handshake.Launched():
		return []string{"serve"}
	case len(args) == 0:
		return []string{"--help"}
	case args[0] == "help":
		return append(slices.Clone(args[1:]), "--help")
	case args[0] == "--server" && len(args) > 2:
		moved = 2
	case strings.HasPrefix(args[0], "--server="):
		moved = 1
	}
	end := slices.Index(args[moved:], "--") + moved
	if end < moved {
		end = len(args)
	}
	return slices.Concat(args[moved:end], args[:moved], args[end:])
}

// decodeDuration reads a duration above zero. A flag's tag "zero" admits 0, and "signed" any value.
func decodeDuration(ctx *kong.DecodeContext, target reflect.Value) error {
	var text string
	if err := ctx.Scan.PopValueInto("duration", &text); err != nil {
		return err
	}
	signed := ctx.Value.Tag.Has("signed")
	sign, size := time.Duration(1), text
	if signed && strings.HasPrefix(text, "-") {
		sign, size = -1, text[1:]
	}
	d, err := textfile.Duration(size)
	if err != nil {
		return fmt.Errorf("%q %w", text, err)
	}
	if d == 0 && !signed && !ctx.Value.Tag.Has("zero") {
		return errors.New("must be above zero")
	}
	target.SetInt(int64(sign * d))
	return nil
}

// usageError quotes no stray argument but a mistyped command: any other may be
// a URL without its flag, or the rest of a password with a space.
func usageError(err error) error {
	command, text, leaf := "lwm2m-sms", err.Error(), false
	if e, ok := errors.AsType[*kong.ParseError](err); ok && e.Context != nil && e.Context.Selected() != nil {
		command, leaf = command+" "+e.Context.Selected().Path(), e.Context.Selected().Leaf()
	}
	switch {
	case !strings.HasPrefix(text, "unexpected argument"):
	case command == "lwm2m-sms serve":
		text = "serve takes only flags; a bearer is given as --bearer URL"
	case leaf:
		text = "there are too many arguments; a value with spaces needs quotes"
	case strings.ContainsAny(text, ":="):
		text = "a command is missing"
	}
	return usagef("%s\nsee \"%s --help\"", text, command)
}
