//go:build linux

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/program"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type importBench struct {
	Devices int `default:"1000000" help:"Devices in the file, each with a DTLS key. Names and numbers are in no order."`
}

// Run imports a file through the command, and times other calls meanwhile. Both programs inherit any ulimit.
func (b *importBench) Run(r *run) error {
	if err := atLeastOne(b.Devices); err != nil {
		return err
	}
	file := filepath.Join(r.dir, "fleet.csv")
	path, err := program.Find()
	if err := errors.Join(err, writeFleet(file, b.Devices)); err != nil {
		return err
	}
	g, err := r.newGateway("sim://?devices=0", "--key-encryption-key", fmt.Sprintf("%064x", 1))
	if err != nil {
		return err
	}
	defer g.remove()

	begin := time.Now()
	command, err := spawn(r.ctx, r.dir, path, "devices", "import", file, "--server", g.socket())
	if err != nil {
		return err
	}
	defer command.kill()
	var waits []time.Duration
	var commandMB float64
	for len(waits) == 0 || command.ctx.Err() == nil {
		commandMB = max(commandMB, command.peakMB())
		wait, err := otherCall(g)
		if err != nil {
			return err
		}
		waits = append(waits, wait)
		_ = sleep(command.ctx, 20*time.Millisecond) // the loop ends with the command
	}
	took := time.Since(begin)
	command.kill()
	state := command.cmd.ProcessState
	if !state.Success() {
		return context.Cause(command.ctx)
	}
	cpu := g.cpu()
	if err := checkFleet(g, b.Devices); err != nil {
		return err
	}
	r.report("import_s", took.Seconds(), fmt.Sprintf("to import %d devices", b.Devices))
	r.report("device_us", microsecondsEach(took, b.Devices), "for each")
	r.report("gateway_cpu_s", cpu.Seconds(), "the gateway's processor time")
	r.report("command_cpu_s", (state.UserTime() + state.SystemTime()).Seconds(), "the command's processor time")
	r.report("rss_mb", g.peakMB(), "the gateway's peak memory")
	r.report("command_rss_mb", commandMB, "the command's peak memory")
	r.report("call_ms", milliseconds(median(waits)), fmt.Sprintf("the median of %d other calls that write", len(waits)))
	r.report("worst_call_ms", milliseconds(slices.Max(waits)), "the slowest of those")
	return nil
}

func writeFleet(path string, devices int) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	out, order := bufio.NewWriter(file), shuffled(devices)
	fmt.Fprintln(out, "endpoint,number,binding,dtls.identity,dtls.key")
	for _, i := range order {
		fmt.Fprintf(out, "%s,+%s,UQS,%[1]s,ab%030[3]x\n", endpoint(i), number(order[i]), i)
	}
	return errors.Join(out.Flush(), file.Close())
}

// otherCall times a call that changes a device outside the import.
func otherCall(g *gateway) (time.Duration, error) {
	begin := time.Now()
	_, err := g.PutDevices(g.ctx, &pb.PutDevicesRequest{Devices: []*pb.Device{{Endpoint: "other", Number: "+" + number(-1)}}})
	return time.Since(begin), err
}

// checkFleet fails unless the gateway lists all the file's devices, each with its number.
func checkFleet(g *gateway, devices int) error {
	order, count := shuffled(devices), 0
	for token, more := "", true; more; more = token != "" {
		page, err := g.ListDevices(g.ctx, &pb.ListDevicesRequest{Prefix: "meter-", PageSize: 1000, PageToken: token})
		if err != nil {
			return err
		}
		for _, d := range page.Devices {
			if count == devices || d.Endpoint != endpoint(count) || recipient(d.Number) != order[count] {
				return fmt.Errorf("device %d is %v", count, d)
			}
			count++
		}
		token = page.NextPageToken
	}
	if count != devices {
		return fmt.Errorf("%d of %d devices were imported", count, devices)
	}
	return nil
}
