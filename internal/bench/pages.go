//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type pagesBench struct {
	Devices int `default:"1000000" help:"Devices, each with an ICCID, an IMSI and two labels."`
	Rounds  int `default:"3" help:"How often each page is fetched. The median counts."`
}

// visit is a page, and a text that shows it to be the right one.
type visit struct{ name, path, shows string }

func iccid(i int) string { return fmt.Sprintf("8999900000%09d", i) }

// visits returns the pages of a fleet. Each search reads all devices, since at most the last one matches.
func visits(devices int) []visit {
	last, digits := devices-1, number(devices-1)
	search := func(text string) string { return "/devices?q=" + url.QueryEscape(text) }
	found := ">" + endpoint(last) + "<"
	return []visit{
		{"status", "/", "Never heard from"},
		{"metrics", "/metrics", `lwm2m_sms_devices{health="never_heard"}`},
		{"devices", "/devices", endpoint(0)},
		{"device", "/timeline?device=" + endpoint(last), iccid(last)},
		{"health", "/devices?health=well", found},
		{"label", "/devices?label=unit%3D" + fmt.Sprint(last), found},
		{"search_name", search(strings.ToUpper(endpoint(last)[2:])), found},
		{"search_number", search(digits[:3] + " " + digits[3:6] + " " + digits[6:]), found},
		{"search_iccid", search(iccid(last)[3:]), found},
		{"search_nothing", search("Zürich"), "No device matches"},
		{"search_health", search("SÜD") + "&health=well", found},
		{"operations", "/operations", "waiting for the device to wake"},
		{"operations_failed", "/operations?state=failed", "No operation matches"},
		{"operations_answered", "/operations?state=answered", "matches"},
		{"job", "/job?name=all", endpoint(0)},
	}
}

func (b *pagesBench) Run(r *run) error {
	if err := atLeastOne(b.Devices, b.Rounds); err != nil {
		return err
	}
	s, err := newSink(func(string, []byte) {})
	if err != nil {
		return err
	}
	defer s.close()
	socket := filepath.Join(r.dir, "http")
	g, err := r.newGateway(s.url(), "--http", "unix://"+socket)
	if err != nil {
		return err
	}
	defer g.remove()
	if err := b.load(g); err != nil {
		return err
	}
	r.report("store_mb", g.storeMB(), fmt.Sprintf("with %d devices", b.Devices))
	client := &http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}}}
	defer client.CloseIdleConnections()
	var slowest, slowestCPU time.Duration
	for _, v := range visits(b.Devices) {
		var times []time.Duration
		before := g.cpu()
		for range b.Rounds {
			begin := time.Now()
			if err := v.fetch(g.ctx, client); err != nil {
				return err
			}
			times = append(times, time.Since(begin))
		}
		cpu := (g.cpu() - before) / time.Duration(b.Rounds)
		r.report(v.name+"_ms", milliseconds(median(times)), fmt.Sprintf("%s, with %d ms of processor time", v.path, cpu.Milliseconds()))
		slowest, slowestCPU = max(slowest, median(times)), max(slowestCPU, cpu)
	}
	r.report("slowest_ms", milliseconds(slowest), "the slowest page")
	r.report("slowest_cpu_ms", milliseconds(slowestCPU), "the most processor time that the gateway took for a page")
	return nil
}

// load adds the devices, a Read that waits for every fourth and for the last, and a job for all. Only the last device is well.
func (b *pagesBench) load(g *gateway) error {
	err := inParallel(g.ctx, 1, b.Devices, 1000, func(ctx context.Context, from, to int) error {
		_, err := g.PutDevices(ctx, &pb.PutDevicesRequest{Devices: each(from, to, func(i int) *pb.Device {
			return &pb.Device{
				Endpoint: endpoint(i), Number: "+" + number(i), Binding: "UQS", Iccid: iccid(i), Imsi: "999" + number(i),
				Labels: map[string]string{"site": fmt.Sprint("Süd ", i%500), "unit": fmt.Sprint(i)},
			}
		})})
		if err != nil {
			return err
		}
		_, err = g.SubmitBatch(ctx, &pb.SubmitBatchRequest{Specs: each(0, (to-from+3)/4, func(i int) *pb.OperationSpec {
			spec := waitingRead()
			spec.Target = &pb.OperationSpec_Endpoint{Endpoint: endpoint(to - 1 - 4*i)}
			return spec
		})})
		return err
	})
	if err != nil {
		return err
	}
	job := &pb.JobSpec{Operation: waitingRead(), Filter: &pb.DeviceFilter{}, Rate: 0.01}
	if _, err := g.CreateJob(g.ctx, &pb.CreateJobRequest{Name: "all", Spec: job}); err != nil {
		return err
	}
	_, err = g.ReportActivity(g.ctx, &pb.ReportActivityRequest{Endpoint: endpoint(b.Devices - 1)})
	return err
}

func waitingRead() *pb.OperationSpec {
	return &pb.OperationSpec{NoWake: true, Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/3/0/9"}}}
}

func (v visit) fetch(ctx context.Context, client *http.Client) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost"+v.path, nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	if err == nil && (response.StatusCode != http.StatusOK || !strings.Contains(string(page), v.shows)) {
		return fmt.Errorf("%s gave %s, and is to show %q", v.path, response.Status, v.shows)
	}
	return err
}
