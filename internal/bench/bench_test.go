//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/program"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

func TestEachBenchmarkReportsItsFigures(t *testing.T) {
	built, err := program.Find()
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		command, peer string
		// positive figures must be above 0, and present ones may be 0.
		positive, present string
		// ratio names a figure, its dividend and its divisor.
		ratio [3]string
	}{
		{
			command: "smpp --messages 250 --rounds 1 --shuffle", peer: "/usr/sbin/bearerbox",
			positive: "ratio_single ratio_batch kannel_rss_mb single_rss_mb", ratio: [3]string{"ratio_batch", "batch_per_s", "kannel_per_s"},
		},
		{
			command:  "read --devices 100 --delay 1ms",
			positive: "reads reads_per_s rss_mb", present: "read_cpu_us",
		},
		{
			command: "read --devices 100 --delay 1ms --store postgres --latency 1ms --instances 2", peer: "psql",
			positive: "reads_per_s round_trips",
		},
		{
			command:  "read --devices 10 --delay 1ms --pairs 1 --beside " + built,
			positive: "reads_per_s_other", ratio: [3]string{"reads_per_s_over_other", "reads_per_s", "reads_per_s_other"},
		},
		{
			command: "at --messages 2 --arrivals 1 --idle 50ms", peer: "/usr/sbin/smsd",
			positive: "ratio_send arrival_ms smstools_arrival_ms", present: "idle_cpu_percent idle_commands_per_minute",
			ratio: [3]string{"ratio_send", "send_per_s", "smstools_per_s"},
		},
		{
			command:  "fleet --devices 300 --wake 30",
			positive: "rss_mb start_s growth store_mb status_ms list_ms", ratio: [3]string{"growth", "operation_us", "small_operation_us"},
		},
		{command: "pages --devices 300 --rounds 1", positive: "slowest_ms search_number_ms status_ms", present: "slowest_cpu_ms"},
		{
			command:  "import --devices 1000",
			positive: "import_s rss_mb call_ms worst_call_ms", present: "gateway_cpu_s command_rss_mb",
		},
		{
			command:  "jobs --devices 600 --read 20",
			positive: "accept_s cancel_s small_accept_s rss_mb read_s", present: "read_cpu_s read_simulator_cpu_s",
			ratio: [3]string{"memory_growth", "rss_mb", "small_rss_mb"},
		},
		{
			command:  "steady --rate 500 --retention 100ms --periods 4",
			positive: "messages store_growth", ratio: [3]string{"store_growth", "end_mb", "halfway_mb"},
		},
	} {
		args := strings.Fields(c.command + " --json --timeout 3m")
		t.Run(args[0], func(t *testing.T) {
			t.Parallel()
			if c.peer != "" {
				testenv.Program(t, c.peer)
			}
			var out bytes.Buffer
			if err := bench(t.Context(), args, &out); err != nil {
				t.Fatal(err)
			}
			lines := bytes.Split(bytes.TrimSpace(out.Bytes()), []byte("\n"))
			var figures map[string]float64
			if err := json.Unmarshal(lines[len(lines)-1], &figures); err != nil {
				t.Fatalf("%v in\n%s", err, &out)
			}
			for _, name := range strings.Fields(c.positive + " " + c.present) {
				if v, ok := figures[name]; !ok || v < 0 || v == 0 && !strings.Contains(c.present, name) {
					t.Errorf("%s is missing or senseless in %v", name, figures)
				}
			}
			if c.ratio[0] == "" {
				return
			}
			if want := figures[c.ratio[1]] / figures[c.ratio[2]]; c.ratio[0] != "" && math.Abs(figures[c.ratio[0]]-want) > 0.01+want/100 {
				t.Errorf("%s is not %v in %v", c.ratio[0], want, figures)
			}
		})
	}
}

func TestRepeatedOrChangedMessageSpoilsARun(t *testing.T) {
	for name, spoil := range map[string]func(*tally){
		"repeat":   func(t *tally) { t.add(number(0), payload) },
		"change":   func(t *tally) { t.add(number(1), payload[1:]) },
		"stranger": func(t *tally) { t.add(number(2), payload) },
	} {
		sent := newTally(2)
		sent.add(number(0), payload)
		spoil(sent)
		sent.add(number(1), payload)
		if _, err := sent.rate(t.Context(), time.Now()); err == nil {
			t.Errorf("a %s went unnoticed", name)
		}
	}
}

func TestMissingPeerNamesItsPackage(t *testing.T) {
	if _, err := peerProgram("no-such-box", "kannel"); err == nil || !strings.Contains(err.Error(), "package kannel") {
		t.Errorf("got %v", err)
	}
}
