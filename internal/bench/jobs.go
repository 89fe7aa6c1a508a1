//go:build linux

package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/program"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type jobsBench struct {
	Devices int `default:"100000" help:"Devices of the large job. The small one has a tenth."`
	Read    int `default:"2000" help:"Simulated devices to read into a CSV file."`
}

type jobResult struct {
	accept, acceptList, cancel, cpu time.Duration
	peakMB                          float64
}

func (b *jobsBench) Run(r *run) error {
	if err := atLeastOne(b.Devices/10, b.Read); err != nil {
		return err
	}
	var results []jobResult
	for _, size := range []struct {
		prefix  string
		devices int
	}{{"small_", b.Devices / 10}, {"", b.Devices}} {
		result, err := acceptAndCancel(r, size.devices)
		if err != nil {
			return err
		}
		r.report(size.prefix+"accept_s", result.accept.Seconds(), fmt.Sprintf("to accept a job for all of %d devices", size.devices))
		r.report(size.prefix+"accept_list_s", result.acceptList.Seconds(), "to accept one that lists them in no order")
		r.report(size.prefix+"cancel_s", result.cancel.Seconds(), "to cancel the slower of the two")
		r.report(size.prefix+"cpu_s", result.cpu.Seconds(), "the gateway's processor time for all of that")
		r.report(size.prefix+"rss_mb", result.peakMB, "its peak memory")
		results = append(results, result)
	}
	small, large := results[0], results[1]
	r.report("time_growth", (large.accept+large.acceptList+large.cancel).Seconds()/(small.accept+small.acceptList+small.cancel).Seconds(), "the large job over the small one")
	r.report("cpu_growth", large.cpu.Seconds()/max(small.cpu.Seconds(), 0.01), "the same by processor time, which a busy machine disturbs less")
	r.report("memory_growth", large.peakMB/small.peakMB, "the large job over the small one")
	return b.readIntoCSV(r)
}

// acceptAndCancel runs two jobs on devices that never answer, so that each is at its cap when it is cancelled.
func acceptAndCancel(r *run, devices int) (result jobResult, err error) {
	s, err := newSink(func(string, []byte) {})
	if err != nil {
		return result, err
	}
	defer s.close()
	g, err := r.newGateway(s.url())
	if err != nil {
		return result, err
	}
	defer g.remove()
	if err := provision(g, devices, func(i int) string { return "+" + number(i) }); err != nil {
		return result, err
	}
	// The peak of memory is to be the jobs', and not that of adding the devices.
	g.stop()
	if _, err := g.start(); err != nil {
		return result, err
	}
	order, before := shuffled(devices), g.cpu()
	read := &pb.OperationSpec{Action: batteryRead(0).Action}
	var cancelAll time.Duration
	result.accept, cancelAll, err = timeJob(g, &pb.JobSpec{Operation: read, Filter: &pb.DeviceFilter{}}, devices)
	if err != nil {
		return result, err
	}
	list := each(0, devices, func(i int) string { return endpoint(order[i]) })
	result.acceptList, result.cancel, err = timeJob(g, &pb.JobSpec{Operation: read, Devices: list}, devices)
	result.cancel = max(result.cancel, cancelAll)
	result.cpu = g.cpu() - before
	result.peakMB = g.peakMB()
	return result, err
}

func provision(g *gateway, devices int, numberOf func(int) string) error {
	return inParallel(g.ctx, 1, devices, 1000, func(ctx context.Context, from, to int) error {
		_, err := g.PutDevices(ctx, &pb.PutDevicesRequest{Devices: each(from, to, func(i int) *pb.Device {
			return &pb.Device{Endpoint: endpoint(i), Number: numberOf(i), Binding: "S"}
		})})
		return err
	})
}

func timeJob(g *gateway, spec *pb.JobSpec, devices int) (accept, cancel time.Duration, err error) {
	begin := time.Now()
	created, err := g.CreateJob(g.ctx, &pb.CreateJobRequest{Spec: spec})
	accept = time.Since(begin)
	if err != nil {
		return 0, 0, err
	}
	name, places := created.Job.Name, min(int64(created.Job.Spec.GetMaxInProgress()), int64(devices))
	err = g.until("the job is at its cap", func() bool {
		got, _ := g.GetJob(g.ctx, &pb.GetJobRequest{Name: name}) // a gateway that has failed ends the wait
		return got.GetJob().GetCounts().GetInProgress() == places || sleep(g.ctx, 100*time.Millisecond) != nil
	})
	if err != nil {
		return 0, 0, err
	}
	begin = time.Now()
	cancelled, err := g.CancelJob(g.ctx, &pb.CancelJobRequest{Name: name})
	cancel = time.Since(begin)
	if job := cancelled.GetJob(); err == nil && (!job.Done || job.Counts.Cancelled != int64(devices)) {
		err = fmt.Errorf("after its cancel, the job of %d devices is %v", devices, job)
	}
	return accept, cancel, err
}

// readIntoCSV runs the command that an operator would, with its default pace, against the simulator's SMSC.
func (b *jobsBench) readIntoCSV(r *run) error {
	path, err := program.Find()
	if err != nil {
		return err
	}
	simulator, url, err := startSimulator(r, path, b.Read)
	if err != nil {
		return err
	}
	defer simulator.kill()
	g, err := r.newGateway(url)
	if err != nil {
		return err
	}
	defer g.remove()
	// The second of the simulator's numbers is not a meter's.
	if err := provision(g, b.Read, func(i int) string { return fmt.Sprint("+", 15105550101+int64(i+min(i, 1))) }); err != nil {
		return err
	}
	command := exec.CommandContext(g.ctx, path, "get", "--all", "/3/0/9", "--csv", "--server", g.socket())
	command.Env = []string{"HOME=" + g.dir}
	begin, gatewayBefore, simulatorBefore := time.Now(), g.cpu(), simulator.cpu()
	out, err := command.Output()
	took, gatewayCPU, simulatorCPU := time.Since(begin), g.cpu()-gatewayBefore, simulator.cpu()-simulatorBefore
	if err := cmp.Or(err, checkBatteries(out, b.Read)); err != nil {
		return fmt.Errorf("get --all: %w", err)
	}
	commandCPU := command.ProcessState.UserTime() + command.ProcessState.SystemTime()
	r.report("read_s", took.Seconds(), fmt.Sprintf("to read %d devices into a CSV file, at the default rate", b.Read))
	r.report("read_cpu_s", (gatewayCPU + commandCPU).Seconds(), "processor time of the gateway and the command")
	r.report("read_command_cpu_s", commandCPU.Seconds(), "the command's share of that")
	r.report("read_simulator_cpu_s", simulatorCPU.Seconds(), "beside that, for the SMSC and the devices")
	return nil
}

var simulatorReady = regexp.MustCompile(`(?s)(smpp://\S+).*\nready\n`)

// startSimulator returns the simulator and the URL of its SMSC.
func startSimulator(r *run, path string, devices int) (simulator *process, url string, err error) {
	simulator, err = spawn(r.ctx, r.dir, path, "sim", "--quiet", "--smsc", "smpp=127.0.0.1:0", "--devices", strconv.Itoa(devices))
	if err != nil {
		return nil, "", err
	}
	err = simulator.until("the simulator is ready", func() bool {
		out, _ := os.ReadFile(filepath.Join(r.dir, filepath.Base(path)+".out")) // an error is no match
		if m := simulatorReady.FindSubmatch(out); m != nil {
			url = string(m[1])
		}
		return url != ""
	})
	if err != nil {
		simulator.kill()
	}
	return simulator, url, err
}

func checkBatteries(file []byte, devices int) error {
	rows, err := csv.NewReader(bytes.NewReader(file)).ReadAll()
	if err != nil {
		return err
	}
	if len(rows) != devices+1 {
		return fmt.Errorf("the file has %d rows for %d devices", len(rows), devices)
	}
	for i, row := range rows[1:] {
		if row[0] != endpoint(i) || row[4] != "100" {
			return fmt.Errorf("row %d of the file is %q", i+2, row)
		}
	}
	return nil
}
