package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/doctor"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
)

type doctorCmd struct {
	Ports  []string `arg:"" optional:"" name:"port|url" help:"Serial ports, or at:// and at+tcp:// URLs, to examine. Without any, the serial ports are listed."`
	Bearer []string `sep:"none" placeholder:"URL" help:"A modem's URL, in place of the argument."`
	Report string   `placeholder:"FILE" help:"Write the findings and the AT commands to a file for a bug report. Numbers, messages, identities and the PIN are masked."`
}

func (*doctorCmd) Help() string {
	return "The command sends no SMS, and uses up none of the SIM's PIN attempts.\n\n" + examples("lwm2m-sms doctor", "lwm2m-sms doctor /dev/ttyUSB2", "lwm2m-sms doctor --report modem.txt /dev/ttyUSB2")
}

func (c *doctorCmd) Run(ctx context.Context, con *console) (err error) {
	targets := append(c.Ports, c.Bearer...)
	for i := range targets {
		if targets[i], err = config.ExpandURL(targets[i]); err != nil {
			return err
		}
	}
	if c.Report != "" && len(targets) == 0 {
		return errors.New("--report needs a file and a port, as in: lwm2m-sms doctor --report modem.txt /dev/ttyUSB2")
	}
	if info, err := os.Stat(c.Report); err == nil && info.Mode()&os.ModeDevice != 0 {
		return fmt.Errorf("--report takes the file to write, and %s is a device", c.Report)
	}
	var report bytes.Buffer
	healthy := doctor.Run(ctx, con, &report, targets)
	if c.Report != "" {
		if err := os.WriteFile(c.Report, report.Bytes(), 0o600); err != nil {
			return fmt.Errorf("--report: %w", err)
		}
		_, _ = fmt.Fprintf(con, "The report is in %s. Read it before you pass it on.\n", c.Report)
	}
	if !healthy && len(targets) > 0 {
		return errors.New("something needs mending; see above")
	}
	return nil
}
