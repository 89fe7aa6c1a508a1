package server_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/binding"
	"github.com/lwm2msms/lwm2m-sms/codec/oscore"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

var meterKey = []byte("sixteen byte key")

// securityModes gives both sides of each mode.
var securityModes = map[string]func() (*pb.Security, device.Security){
	"oscore": func() (*pb.Security, device.Security) {
		return &pb.Security{Mode: &pb.Security_Oscore{Oscore: &pb.Oscore{MasterSecret: meterKey, RecipientId: []byte{7}}}},
			&device.OSCORE{Endpoint: oscore.Endpoint{Keys: oscore.Keys{MasterSecret: meterKey, SenderID: []byte{7}}}}
	},
	"dtls": func() (*pb.Security, device.Security) {
		return &pb.Security{Mode: &pb.Security_Dtls{Dtls: &pb.Dtls{Identity: "meter", Key: meterKey}}}, device.DTLS("meter", meterKey)
	},
	"packet": func() (*pb.Security, device.Security) {
		settings := &pb.SecuredPacket{CipherKey: meterKey, ChecksumKey: []byte("another 16 bytes")}
		profile, _ := binding.PacketProfile(settings)
		return &pb.Security{Mode: &pb.Security_SecuredPacket{SecuredPacket: settings}}, &device.SecuredPacket{Profile: *profile}
	},
}

func startDevice(t *testing.T, r *rig.Rig, endpoint, number string, mode *pb.Security, own device.Security) *device.Device {
	t.Helper()
	r.Provision(&pb.Device{Endpoint: endpoint, Number: number, Security: mode})
	d, err := device.Start(r.Network, device.Config{Endpoint: endpoint, Number: number, Server: rig.Number, Security: own, Timeout: time.Hour})
	r.Must(err)
	t.Cleanup(d.Close)
	return d
}

// readAtOnce fails unless a Read is answered without waiting for a second try.
func readAtOnce(r *rig.Rig, endpoint, path string) {
	id := r.Do(rig.Request(endpoint, pb.Code_CODE_GET, path, ""))
	rig.Pass(10 * time.Second)
	r.Expect(id, "answered/response")
}

func reboot(endpoint string) *pb.OperationSpec {
	return rig.Request(endpoint, pb.Code_CODE_POST, "/3/0/4", "")
}

func reboots(d *device.Device) int {
	return len(slices.DeleteFunc(d.Log(), func(a device.Action) bool { return a.Path != "/3/0/4" }))
}

func backUp(t *testing.T, r *rig.Rig) []byte {
	t.Helper()
	rig.Pass(0)
	path := filepath.Join(t.TempDir(), "backup.db")
	r.Must(store.Backup(t.Context(), r.Config.Store, path))
	data, err := os.ReadFile(path)
	r.Must(err)
	return data
}

// copyStopped is a backup that carries no mark.
func copyStopped(r *rig.Rig) []byte {
	r.Stop()
	defer r.Start()
	data, err := os.ReadFile(r.Config.Store)
	r.Must(err)
	return data
}

func restore(r *rig.Rig, backup []byte, flag bool) {
	r.Stop()
	r.Must(os.WriteFile(r.Config.Store, backup, 0o600))
	r.Config.Restored = flag
	r.Start()
	r.Config.Restored = false
}

func noticesOf(events []*pb.Event, kind pb.NoticeKind) (details []string) {
	for _, n := range rig.Pick(events, (*pb.Event).GetNotice) {
		if n.Kind == kind {
			details = append(details, n.Detail)
		}
	}
	return details
}

func watchNonces(r *rig.Rig) *rig.Nonces {
	nonces := &rig.Nonces{}
	r.Network.Tap(func(m sim.Message) {
		if m.From == rig.Number {
			nonces.Note(m)
		}
	})
	return nonces
}

// A device drops a message whose counter it has seen, so a Read that is answered at once has a new one.
func TestRestoredBackupRepeatsNoCounterAndNoExecute(t *testing.T) {
	for name, sides := range securityModes {
		for _, marked := range []bool{true, false} {
			t.Run(fmt.Sprint(name, " marked:", marked), func(t *testing.T) {
				rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
					nonces := watchNonces(r)
					mode, own := sides()
					meter := startDevice(t, r, "meter", number, mode, own)
					readAtOnce(r, "meter", "/3/0/0")
					r.Bearers["sim"].SetDown("no SIM")
					read := r.Do(rig.Request("meter", pb.Code_CODE_GET, "/3/0/1", ""))
					executes := []int64{r.Do(reboot("meter")), r.Do(reboot("meter"))}
					var backup []byte
					if marked {
						backup = backUp(t, r)
						r.Bearers["sim"].SetDown("")
					} else {
						backup = copyStopped(r)
					}
					rig.Pass(time.Minute)
					r.Expect(executes[1], "answered/response")

					for _, path := range []string{"/3/0/2", "/3/0/9"} { // the same backup twice
						readAtOnce(r, "meter", path)
						lastID := r.Do(rig.Text(number, "an id of the lost time"))
						r.Events()
						restore(r, backup, !marked)
						rig.Pass(10 * time.Second)
						r.Expect(read, "answered/response")
						for _, id := range executes {
							same(t, "may have taken effect", r.Expect(id, "unknown/store_restored").MayHaveTakenEffect, true)
						}
						// The host reads on after the last event that it has had.
						events := r.Events()
						same(t, "notices", len(noticesOf(events, pb.NoticeKind_NOTICE_KIND_STORE_RESTORED)), 1)
						same(t, "ends", len(rig.Pick(events, (*pb.Event).GetOperation)), 3)
						same(t, "a new id is beyond the lost ones", r.Do(rig.Text(number, "new")) > lastID, true)
					}
					r.Restart()
					same(t, "notices of a plain restart", len(noticesOf(r.Events(), pb.NoticeKind_NOTICE_KIND_STORE_RESTORED)), 0)
					readAtOnce(r, "meter", "/3/0/0")
					same(t, "reboots", reboots(meter), 2)
					if used, repeats := nonces.Count(); len(repeats) > 0 || name == "oscore" && used < 8 {
						t.Errorf("%d nonces were used, and these again: %v", used, repeats)
					}
				})
			})
		}
	}
}

func TestKeysFirstUsedAfterTheBackupRepeatNoNonce(t *testing.T) {
	for flag, wantRepeats := range map[bool]bool{true: false, false: true} {
		rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
			nonces, backup := watchNonces(r), copyStopped(r)
			mode, own := securityModes["oscore"]()
			startDevice(t, r, "meter", number, mode, own)
			readAtOnce(r, "meter", "/3/0/0")
			restore(r, backup, flag)
			r.Provision(&pb.Device{Endpoint: "meter", Number: number, Security: mode})
			r.Do(rig.Request("meter", pb.Code_CODE_GET, "/3/0/1", ""))
			rig.Pass(time.Minute)
			_, repeats := nonces.Count()
			same(t, fmt.Sprint("repeats with --restored=", flag), len(repeats) > 0, wantRepeats)
		})
	}
}

// recorder keeps what a device has sent.
type recorder struct {
	device.Security
	replays []func()
}

func (r *recorder) Seal(coap []byte, send func(sms.Part)) {
	r.Security.Seal(coap, func(p sms.Part) {
		r.replays = append(r.replays, func() { send(p) })
		send(p)
	})
}

func TestRequestFromAfterTheBackupIsNotTakenAgain(t *testing.T) {
	for _, name := range []string{"oscore", "dtls"} {
		rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
			mode, own := securityModes[name]()
			sent := &recorder{Security: own}
			meter := startDevice(t, r, "meter", number, mode, sent)
			ask := func() {
				ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
				defer cancel()
				_, _ = meter.Request(ctx, &message.Message{Type: message.NonConfirmable, Code: codes.POST})
				rig.One(r, (*pb.Event).GetRequest)
			}
			ask()
			backup := backUp(t, r)
			ask()
			restore(r, backup, false)
			sent.replays[len(sent.replays)-1]()
			rig.Pass(10 * time.Second)
			same(t, name+": requests from a replay", len(rig.Pick(r.Events(), (*pb.Event).GetRequest)), 0)
		})
	}
}

func createJob(t *testing.T, r *rig.Rig, name string, spec *pb.OperationSpec) {
	t.Helper()
	spec.Target = nil
	_, err := r.CreateJob(t.Context(), &pb.CreateJobRequest{Name: name, Spec: &pb.JobSpec{Operation: spec, Filter: &pb.DeviceFilter{Prefix: "m"}, Rate: 0.1}})
	r.Must(err)
}

func jobNamed(t *testing.T, r *rig.Rig, name string) *pb.Job {
	t.Helper()
	got, err := r.GetJob(t.Context(), &pb.GetJobRequest{Name: name})
	r.Must(err)
	return got.Job
}

func TestRestoredJobRunsNoExecuteAgain(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		var meters []*device.Device
		for i := range 5 {
			meters = append(meters, startDevice(t, r, fmt.Sprint("m", i), nth(i), nil, nil))
		}
		createJob(t, r, "reboot", reboot(""))
		createJob(t, r, "read", rig.Request("", pb.Code_CODE_GET, "/3/0/0", ""))
		rig.Pass(15 * time.Second)
		backup := backUp(t, r)
		rig.Pass(time.Hour)
		restore(r, backup, false)
		_, err := r.RetryJob(t.Context(), &pb.RetryJobRequest{Name: "reboot", IncludeCancelled: true})
		r.Refusal(err, pb.Reason_REASON_INVALID_ARGUMENT, "restored backup")
		createJob(t, r, "reboot", reboot(""))
		rig.Pass(time.Hour)

		for _, meter := range meters {
			same(t, "reboots", reboots(meter), 1)
		}
		stopped := jobNamed(t, r, "reboot")
		same(t, "the reboots", fmt.Sprint(stopped.State, stopped.Done, stopped.Counts.Succeeded, stopped.Counts.Unknown), "JOB_STATE_STOPPED true 2 3")
		same(t, "the reads", jobNamed(t, r, "read").Counts.Succeeded, 5)
	})
}
