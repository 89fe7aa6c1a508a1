package binding_test

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/pfod"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/pfoddevice"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const password = "000102030405060708090A0B0C0D0E0F"

func command(text string) *pb.OperationSpec {
	spec := rig.For(number)
	spec.Action = &pb.OperationSpec_PfodCommand{PfodCommand: text}
	return spec
}

func pfodDevice(password string) *pb.Device {
	return &pb.Device{Endpoint: "meter", Number: number, Security: &pb.Security{Mode: &pb.Security_Pfod{Pfod: &pb.Pfod{Password: password}}}}
}

// nextPfod returns the next SMS as "connection/number payload".
func nextPfod(t *testing.T, p *rig.Peer) string {
	t.Helper()
	text, _ := p.NextSMS().Text()
	part, err := pfod.Decode(text)
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("%d/%d %s", part.Connection, part.Number, part.Payload)
}

func sendPfod(p *rig.Peer, texts ...string) {
	for _, text := range texts {
		p.SendSMS(rig.TextPart(text))
	}
}

// The challenge, the proof and both tags are from a session of pfodParser 5.1.1.
func TestSecuredSessionMatchesTheLibrary(t *testing.T) {
	withDevice(t, pfodDevice(password), func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(command("{.}"))
		for i, step := range [][2]string{
			{"1/0 {_}", "{_594300010000003602}"}, {"1/3 {_|F46BFC2A2B91C302}", "{_}"}, {"1/6 {.}60749F63", "{,~Menu|A~On}2FBD33BA"},
		} {
			equal(t, "sent", nextPfod(t, p), step[0])
			r.Restart()
			sendPfod(p, pfod.Encode(1, i+1, []byte("{forged}00000000"))...)
			sendPfod(p, pfod.Encode(1, i+1, []byte(step[1]))...)
		}
		op := r.Expect(id, "answered/response")
		equal(t, "response", op.PfodResponse+op.Identity.Mode, "{,~Menu|A~On}pfod")
		sendPfod(p, "hello")
		equal(t, "dropped", r.Status().Dropped.Security, 4)
		r.Refuses(get("/a"), pb.Reason_REASON_INVALID_ARGUMENT, "speaks pfod")
	})
}

func TestGapsAreFilledFromAnyTryAroundRawData(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id, response := r.Do(command("{L}")), "{"+body(300)+"é}"
		parts := pfod.Encode(1, 1, []byte(response))
		equal(t, "command", nextPfod(t, p), "1/0 {L}")
		sendPfod(p, parts[2], pfod.Encode(0, 0, []byte("1,2\n"))[0], "      Door open!", parts[0])
		data := rig.Pick(r.Events(), (*pb.Event).GetPfod)
		equal(t, "events", string(data[0].GetRaw())+data[1].GetAlert(), "1,2\nDoor open!")
		rig.Pass(100 * time.Second)
		equal(t, "resend", nextPfod(t, p), "1/0 {L}")
		sendPfod(p, parts[1], parts[2])
		equal(t, "response", r.Expect(id, "answered/response").PfodResponse, response)

		r.Do(command("{A}"))
		equal(t, "next command", nextPfod(t, p), "1/3 {A}")
		sendPfod(p, pfod.Encode(1, 4, []byte("{}"))...)
		r.Expect(r.Do(command(pfod.Close)), "sent/accepted")
		equal(t, "close", nextPfod(t, p), "2/0 {!}")
		r.Do(command("{A}"))
		equal(t, "after the close", nextPfod(t, p), "3/0 {A}")
	})
}

func TestLostConnectionEndsUnknownAndIsReplaced(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(command("{A}"))
		r.Restart()
		rig.Pass(time.Hour)
		r.Expect(id, "unknown/connection_lost")
		equal(t, "sends", len(p.Take()), 6)
		// The device may remember a higher number from an earlier controller.
		id = r.Do(command("{B}"))
		equal(t, "new connection", nextPfod(t, p), "2048/0 {B}")
		rig.Pass(time.Hour)
		sendPfod(p, pfod.Encode(2048, 1, []byte("{late}"))...)
		late := rig.One(r, (*pb.Event).GetLateResponse)
		equal(t, "late response", fmt.Sprint(late.OperationId, late.PfodResponse), fmt.Sprint(id, "{late}"))
	})
}

func TestWrongPasswordFailsWithoutRunningTheCommand(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		_, err := pfoddevice.Start(r.Network, number, &pfod.Device{Password: "other", Handle: func(string) string { t.Error("it ran"); return "{}" }})
		r.Must(err)
		r.Provision(pfodDevice(password))
		id := r.Do(command("{A}"))
		rig.Pass(time.Hour)
		equal(t, "hint", strings.Contains(r.Expect(id, "failed/connection_lost").Detail, "password may be wrong"), true)
	})
}

func TestPfodRefusals(t *testing.T) {
	withPeer(t, nil, func(_ *testing.T, r *rig.Rig, p *rig.Peer) {
		r.Refuses(command("{"+body(254)+"}"), pb.Reason_REASON_TOO_LARGE, "256 bytes")
		r.Refuses(command("{a}b}"), pb.Reason_REASON_INVALID_ARGUMENT, "first }")
		r.Refuses(command("a"), pb.Reason_REASON_INVALID_ARGUMENT, "starts with {")
		for connection, size := range []int{1022, 2000} {
			id := r.Do(command("{A}"))
			sendPfod(p, pfod.Encode(connection+1, 1, []byte("{"+body(size)+"}"))...)
			r.Expect(id, "unknown/too_large")
			rig.Pass(time.Hour)
		}
	})
	rig.Test(t, rig.Config{Capabilities: map[string]modem.Capabilities{"sim": {}}}, func(_ *testing.T, r *rig.Rig) {
		r.Refuses(command("{.}"), pb.Reason_REASON_NO_BEARER, "trims white space")
	})
}

func TestPfodAndLwM2MShareABearer(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		_, err := pfoddevice.Start(r.Network, number, &pfod.Device{Handle: func(c string) string { return c }})
		r.Must(err)
		meter, err := device.Start(r.Network, device.Config{Endpoint: "m", Number: "+15105550102", Server: rig.Number})
		r.Must(err)
		defer meter.Close()
		a, b := r.Do(command("{x}")), r.Do(rig.Request("+15105550102", pb.Code_CODE_GET, "/3/0/0", ""))
		equal(t, "pfod", r.Expect(a, "answered/response").PfodResponse, "{x}")
		equal(t, "CoAP", r.Expect(b, "answered/response").Response.Code, pb.Code_CODE_CONTENT)
	})
}

func TestNumbersRollOver(t *testing.T) {
	rig.Test(t, rig.Config{Settings: unlimited}, func(t *testing.T, r *rig.Rig) {
		_, err := pfoddevice.Start(r.Network, number, &pfod.Device{Handle: func(string) string { return "{" + body(1000) + "}" }})
		r.Must(err)
		connections := map[int]bool{}
		r.Network.Tap(func(m sim.Message) {
			text, _ := m.Part.Text()
			part, _ := pfod.Decode(text)
			connections[part.Connection] = true
		})
		// Two silent connections take the number to 4095, and 455 responses of 9 parts use up its message numbers.
		r.Network.SetFilter(func(sim.Message) sim.Fate { return sim.Fate{Drop: true} })
		r.Do(command("{A}"))
		r.Do(command("{A}"))
		rig.Pass(time.Hour)
		r.Network.SetFilter(nil)
		for range 460 {
			r.Expect(r.Do(command("{A}")), "answered/response")
		}
		equal(t, "connections", fmt.Sprint(slices.Sorted(maps.Keys(connections))), "[1 2048 4095]")
		r.Cost(2*6 + 460*10)
	})
}

func unlimited(s *settings.Settings) { s.BudgetPerNumber, s.BudgetTotal, s.InboundRate = 0, 0, 0 }

func TestCommandsCrossALossyLink(t *testing.T) {
	for _, password := range []string{"", password} {
		commands := testenv.Scale(100, 10_000)
		network := sim.Config{Seed: 8, Loss: 0.2, Repeat: 0.2, Delay: time.Second, Jitter: 40 * time.Second}
		rig.Test(t, rig.Config{Network: network, Settings: unlimited}, func(t *testing.T, r *rig.Rig) {
			var mu sync.Mutex
			runs := map[string]int{}
			responseTo := func(command string) string {
				n, _ := strconv.Atoi(command[1:6])
				return "{" + (command[1:6] + body(1021))[:n*37%1022] + "}"
			}
			d, err := pfoddevice.Start(r.Network, number, &pfod.Device{Password: password, Handle: func(command string) string {
				mu.Lock()
				defer mu.Unlock()
				runs[command]++
				return responseTo(command)
			}})
			r.Must(err)
			r.Provision(pfodDevice(password))
			outcomes := map[string]int{}
			for i := range commands {
				text := fmt.Sprintf("{%05d%s}", i, body(i%7*41))
				id := r.Do(command(text))
				rig.Pass(20 * time.Second)
				d.Raw("raw\n")
				got, err := r.WaitOperation(t.Context(), &pb.WaitOperationRequest{Id: id})
				r.Must(err)
				op := got.Operation
				outcomes[rig.Outcome(op)]++
				if op.Reason != pb.Reason_REASON_CONNECTION_LOST && op.PfodResponse != responseTo(text) {
					t.Fatalf("%s: %s with %q", text, rig.Outcome(op), op.PfodResponse)
				}
				for _, data := range rig.Pick(r.Events(), (*pb.Event).GetPfod) {
					equal(t, "raw data", string(data.GetRaw()), "raw\n")
				}
				if i%50 == 49 {
					r.Restart()
				}
			}
			rig.Pass(time.Hour)
			mu.Lock()
			defer mu.Unlock()
			equal(t, "the most runs of a command", slices.Max(slices.Collect(maps.Values(runs))), 1)
			t.Logf("secured %v: %v", password != "", outcomes)
			if outcomes["answered/response"] < commands*8/10 {
				t.Error("too few were answered")
			}
		})
	}
}
