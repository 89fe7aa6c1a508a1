package server_test

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const garbage = "x'ffffff'"

// whileStopped runs a statement on the store's file, and returns the first column of its rows.
func whileStopped(r *rig.Rig, statement string, args ...any) (values []string) {
	rig.Pass(0)
	r.Stop()
	defer r.Start()
	db, err := sql.Open("sqlite", r.Config.Store)
	r.Must(err)
	defer db.Close()
	rows, err := db.Query(statement, args...)
	r.Must(err)
	defer rows.Close()
	for rows.Next() {
		var value string
		r.Must(rows.Scan(&value))
		values = append(values, value)
	}
	r.Must(rows.Err())
	return values
}

func damageNotices(r *rig.Rig) []string {
	return noticesOf(r.Events(), pb.NoticeKind_NOTICE_KIND_RECORD_DAMAGED)
}

func TestDamagedEventStopsNoTimer(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Peer(number)
		for range 3 {
			r.Do(rig.Text(number, "an event"))
		}
		whileStopped(r, "UPDATE events SET body = "+garbage+" WHERE id < 3")
		read := r.Do(readSpec())
		rig.Pass(25 * time.Hour)
		same(t, "the Read has ended", r.Operation(read).Done, true)
		events := r.Events()
		same(t, "the first event", events[0].Id, 3)
		names(t, noticesOf(events, pb.NoticeKind_NOTICE_KIND_RECORD_DAMAGED)[1], "the row 2 of the table events is damaged (it is no protobuf message)")
		kept := whileStopped(r, "SELECT table_name || ' ' || row_key || ' ' || hex(body) FROM damaged")
		same(t, "what is kept", fmt.Sprint(kept), "[events 1 FFFFFF events 2 FFFFFF]")
	})
}

// fillEveryTable leaves work of many kinds open, and returns the devices that are each to reboot at most once.
func fillEveryTable(t *testing.T, r *rig.Rig) (meters []*device.Device) {
	mode, own := securityModes["oscore"]()
	meters = append(meters, startDevice(t, r, "m0", nth(0), mode, own), startDevice(t, r, "m1", nth(1), nil, nil), startDevice(t, r, "m2", nth(2), nil, nil))
	observe := rig.Request("m0", pb.Code_CODE_GET, "/3/0/9", "")
	observe.GetRequest().Observe = proto.Uint32(0)
	r.Do(observe)
	r.Provision(&pb.Device{Endpoint: "phone", Number: number})
	phone := r.Peer(number)
	phone.Send(phone.Request(codes.POST, "/dp", "a request"))
	phone.SendParts(fragment(1, 1))
	rig.Pass(time.Second)
	_, err := r.Acknowledge(t.Context(), &pb.AcknowledgeRequest{Consumer: "host", EventId: 1})
	r.Must(err)
	r.Network.SetOff(nth(1), true)
	createJob(t, r, "reboot", reboot(""))
	rig.Pass(15 * time.Second)
	r.Do(rig.Request("m1", pb.Code_CODE_GET, "/3/0/0", ""))
	return meters
}

func TestWorkGoesOnWhicheverTableIsDamaged(t *testing.T) {
	damages := []string{garbage, "x''", "substr(body, 1, length(body) - 2)", "CAST(substr(body, 1, 6) || substr(body, 8) AS BLOB)"}
	for i, table := range strings.Fields(`meta operations messages events exchanges devices peers observations assemblies receipts
		associations traffic keyrings consumers jobs job_lists job_results`) {
		t.Run(table, func(t *testing.T) {
			rig.Test(t, rig.Config{KeyEncryptionKey: fixtureKey[:i%2*len(fixtureKey)]}, func(t *testing.T, r *rig.Rig) {
				nonces := watchNonces(r)
				meters := fillEveryTable(t, r)
				damaged := whileStopped(r, "UPDATE "+table+" SET body = "+damages[i%len(damages)]+" RETURNING hex(body)")
				r.Network.SetOff(nth(1), false)
				meters[0].Set("/3/0/9", "50")
				for _, endpoint := range []string{"m0", "m1", "m2", "phone"} {
					_, _ = r.Submit(t.Context(), &pb.SubmitRequest{Spec: rig.Request(endpoint, pb.Code_CODE_GET, "/3/0/1", "")})
					_, err := r.GetTimeline(t.Context(), &pb.GetTimelineRequest{Device: endpoint})
					r.Must(err)
				}
				_, err := r.ListJobResults(t.Context(), &pb.ListJobResultsRequest{Name: "reboot"})
				r.Must(err)
				rig.Pass(2 * day)

				startDevice(t, r, "new", nth(9), nil, nil)
				readAtOnce(r, "new", "/3/0/0")
				status := r.Status()
				same(t, "the gateway", fmt.Sprint(status.State, status.TimerError, status.Queue.OpenOperations), "GATEWAY_STATE_READY0")
				counts := status.Devices
				same(t, "devices", counts.NeverHeard+counts.Well+counts.Absent+counts.Failing, 5)
				same(t, "the job is done", jobNamed(t, r, "reboot").Done, true)
				same(t, "the job cannot be retried", jobNamed(t, r, "reboot").CannotRetry, table == "jobs")
				_, repeats := nonces.Count()
				same(t, "repeated nonces", len(repeats), 0)
				for _, meter := range meters {
					same(t, "at most one reboot", reboots(meter) <= 1, true)
				}
				notices, kept := damageNotices(r), whileStopped(r, "SELECT hex(body) FROM damaged")
				if len(kept) == 0 || len(notices) != len(kept) || slices.ContainsFunc(kept, func(body string) bool { return !slices.Contains(damaged, body) }) {
					t.Errorf("the rows %q were damaged, %q are kept, and the notices are %q", damaged, kept, notices)
				}
			})
		})
	}
}

func TestLostKeysAndCountersLetNothingOut(t *testing.T) {
	pfod := &pb.Security{Mode: &pb.Security_Pfod{Pfod: &pb.Pfod{Password: "secret"}}}
	for _, c := range []struct{ mode, table, refusal string }{
		{"oscore", "associations", "give the device new keys"},
		{"packet", "associations", "give the device new keys"},
		{"oscore", "keyrings", "add the device again"},
		{"pfod", "keyrings", "add the device again"},
		{"dtls", "devices", "add the device again"},
		{"none", "devices", "add the device again"},
	} {
		t.Run(c.mode+" "+c.table, func(t *testing.T) {
			rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
				meter, spec := &pb.Device{Endpoint: "meter", Number: number}, readSpec()
				if c.mode == "pfod" {
					meter.Security, spec.Action = pfod, &pb.OperationSpec_PfodCommand{PfodCommand: "{.}"}
				} else if sides := securityModes[c.mode]; sides != nil {
					meter.Security, _ = sides()
				}
				r.Provision(meter)
				phone := r.Peer(number)
				first := r.Do(spec)
				rig.Pass(2 * day)
				same(t, "the first has ended", r.Operation(first).Done, true)
				phone.Take()
				whileStopped(r, "UPDATE "+c.table+" SET body = "+garbage)

				r.Refuses(spec, pb.Reason_REASON_SECURITY_FAILED, c.refusal)
				phone.Send(phone.Request(codes.POST, "/rd?ep=meter", ""))
				rig.Pass(time.Hour)
				phone.Quiet()
				events := r.Events()
				same(t, "requests without protection", len(rig.Pick(events, (*pb.Event).GetRequest)), 0)
				same(t, "there is a notice", len(noticesOf(events, pb.NoticeKind_NOTICE_KIND_RECORD_DAMAGED)) > 0, true)

				newKeys := &pb.Oscore{MasterSecret: []byte("new sixteen byte"), RecipientId: []byte{7}}
				r.Provision(&pb.Device{Endpoint: "meter", Number: number, Security: &pb.Security{Mode: &pb.Security_Oscore{Oscore: newKeys}}})
				r.Do(readSpec())
				phone.NextSMS()
			})
		})
	}
}

func TestDamagedOperationEndsOnceAndKeepsItsKey(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		meter := startDevice(t, r, "meter", number, nil, nil)
		r.Bearers["sim"].SetDown("no SIM")
		spec := reboot("meter")
		spec.IdempotencyKey = "once"
		execute, read := r.Do(spec), r.Do(rig.Request("meter", pb.Code_CODE_GET, "/3/0/0", ""))
		whileStopped(r, "UPDATE operations SET body = "+garbage+" WHERE id = ?", execute)
		rig.Pass(time.Minute)
		r.Expect(execute, "unknown/record_damaged")
		r.Expect(read, "answered/response")
		same(t, "the repeated call", r.Do(spec), execute)
		rig.Pass(time.Minute)
		same(t, "at most one reboot", reboots(meter) <= 1, true)
		same(t, "ends", len(rig.Pick(r.Events(), (*pb.Event).GetOperation)), 2)
	})
}

func TestRecordThatDecodesButStopsTheTimersIsSetAside(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Peer(number)
		// It has no checksum, like a row of format 1, and is in no state from which it could end.
		poison, err := proto.Marshal(&record.Operation{Api: &pb.Operation{Id: 1, Spec: readSpec()}, TimerEnd: 1})
		r.Must(err)
		first, second := r.Do(readSpec()), r.Do(readSpec())
		whileStopped(r, "UPDATE operations SET body = ?, due = 1 WHERE id = 1", poison)
		rig.Pass(25 * time.Hour)
		r.Expect(first, "unknown/record_damaged")
		same(t, "the next has ended", r.Operation(second).Done, true)
		names(t, fmt.Sprint(damageNotices(r)), "acting on it failed")
	})
}
