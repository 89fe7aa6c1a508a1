package cli

import (
	"context"
	"fmt"
	"os"

	"github.com/alecthomas/kong"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
)

type serveCmd struct {
	Config   string `env:"LWM2M_SMS_CONFIG" placeholder:"FILE" help:"A configuration file; \"lwm2m-sms config\" prints one."`
	Restored bool   `help:"Give this once, at the first start after you have restored the store. A backup that \"store backup\" has made does not need it."`
	kong.Plugins
	flags config.Flags
}

func (c *serveCmd) init() {
	c.flags = config.NewFlags()
	c.Plugins = kong.Plugins{c.flags.Grammar()}
}

func (*serveCmd) Help() string {
	return "Each flag is also a variable and a key of the file: --max-parts, LWM2M_SMS_MAX_PARTS, max_parts. " +
		"SIGTERM finishes the sends that are under way, and stops the gateway. SIGHUP reloads the allow list, the budgets, tokens and certificates.\n\n" + examples(
		"lwm2m-sms serve --bearer sim://",
		"lwm2m-sms serve --bearer at:///dev/ttyUSB2 --allow '+1510555*' --bridge coap://localhost:5683",
		"lwm2m-sms serve --bearer 'smpp://user:${env:SMPP_PASSWORD}@smsc.example:2775?source=4000'")
}

func (c *serveCmd) Run(ctx context.Context, con *console) error {
	return daemon.Serve(ctx, config.Sources{File: c.Config, Environ: os.Environ(), Flags: c.flags.Given(), Restored: c.Restored}, con.build.Version, con.stderr)
}

type configCmd struct {
	Print configPrintCmd `cmd:"" default:"1" help:"Print a configuration with every setting explained. This is the default."`
	Check configCheckCmd `cmd:"" help:"Check a configuration, together with the environment, without opening a bearer or the store."`
}

func (*configCmd) Help() string {
	return examples("lwm2m-sms config > lwm2m-sms.yaml", "lwm2m-sms config check lwm2m-sms.yaml")
}

type configPrintCmd struct{}

func (*configPrintCmd) Help() string { return examples("lwm2m-sms config print > lwm2m-sms.yaml") }

func (*configPrintCmd) Run(con *console) error {
	_, err := fmt.Fprint(con, config.Template())
	return err
}

type configCheckCmd struct {
	File   string `arg:"" optional:"" help:"The file."`
	Config string `env:"LWM2M_SMS_CONFIG" placeholder:"FILE" help:"The file, in place of the argument."`
}

func (*configCheckCmd) Help() string { return examples("lwm2m-sms config check lwm2m-sms.yaml") }

func (c *configCheckCmd) Run(con *console) error {
	if c.File == "" {
		c.File = c.Config
	}
	if c.File == "" {
		return usagef("name the file to check")
	}
	for _, warning := range config.Misspelt(os.Environ()) {
		con.progressf("%s", warning)
	}
	loaded, err := config.Load(config.Sources{File: c.File, Environ: os.Environ()})
	if err != nil {
		return err
	}
	warnings, err := daemon.Check(loaded)
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		con.progressf("warning: %s", warning)
	}
	for _, line := range loaded.Summary() {
		con.printf("%s", line)
	}
	con.progressf("%s is valid%s", c.File, textIf(len(loaded.Bearer) == 0, ", but has no bearer; serve will need --bearer"))
	return nil
}
