package server_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Each limit is tried at its default, one above it and far above it. The figures
// are written out, so that a changed default fails here.

const day = 24 * time.Hour

func atLimit(t *testing.T, change func(*settings.Settings), test func(t *testing.T, r *rig.Rig, p *rig.Peer)) {
	t.Helper()
	rig.Test(t, rig.Config{Settings: func(s *settings.Settings) {
		s.Allow = []string{"*"}
		if change != nil {
			change(s)
		}
	}}, func(t *testing.T, r *rig.Rig) { test(t, r, r.Peer(number)) })
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func names(t *testing.T, detail, setting string) {
	t.Helper()
	if !strings.Contains(detail, setting) {
		t.Fatalf("%q does not name %s", detail, setting)
	}
}

func noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func readSpec() *pb.OperationSpec { return rig.Request(number, pb.Code_CODE_GET, "/a", "") }

func writeSpec(size int) *pb.OperationSpec {
	return rig.Request(number, pb.Code_CODE_PUT, "/a", string(noise(size)))
}

// textOf returns a plain SMS of a number of parts.
func textOf(to string, parts int) *pb.OperationSpec {
	return rig.Text(to, strings.Repeat("x", 153*parts))
}

func nth(i int) string { return fmt.Sprint("+1510", 5560000+i) }

func TestLimitOfParts(t *testing.T) {
	atLimit(t, func(s *settings.Settings) { s.BudgetPerNumber = 0 }, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		// Three parts hold 402 bytes, of which header, token, path and marker take 11.
		for _, size := range []int{391, 392, 40_000} {
			r.Do(writeSpec(size))
			m := p.Serve(codes.Forbidden, "")
			same(t, fmt.Sprint("blocks for ", size), m.Options.HasOption(message.Block1), size > 391)
			same(t, "at most three parts", len(coapmsg.Marshal(m)) <= 402, true)
		}
		// Blocks cannot shorten a path.
		r.Refuses(rig.Request(number, pb.Code_CODE_GET, strings.Repeat("/segment", 5000), ""), pb.Reason_REASON_TOO_LARGE, "max_parts")

		r.Expect(r.Do(textOf(number, 255)), "sent/accepted")
		same(t, "characters", len(p.NextSMS().Data), 39015)
		r.Refuses(textOf(number, 256), pb.Reason_REASON_TOO_LARGE, "ends at 255")
		r.Refuses(textOf(number, 100_000), pb.Reason_REASON_TOO_LARGE, "max_body")
	})
}

const maxBody = 64 << 10

// roomy lifts the other limits that a body of 64 KiB meets, and lets it go in blocks of 1 KiB.
func roomy(s *settings.Settings) { s.BudgetPerNumber, s.InboundRate, s.MaxParts = 0, 0, 8 }

func TestLimitOfABodySent(t *testing.T) {
	atLimit(t, roomy, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(writeSpec(maxBody))
		var got []byte
		for range 63 {
			got = append(got, p.Serve(codes.Continue, "").Payload...)
		}
		same(t, "request", bytes.Equal(append(got, p.Serve(codes.Changed, "").Payload...), noise(maxBody)), true)
		r.Expect(id, "answered/response")

		p.Send(p.Request(codes.GET, "/a", ""))
		request := rig.One(r, (*pb.Event).GetRequest).Id
		respond := func(size int) error {
			_, err := r.Respond(t.Context(), &pb.RespondRequest{RequestId: request, Response: &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: noise(size)}})
			return err
		}
		for _, size := range []int{maxBody + 1, 16 << 20} {
			r.Refuses(writeSpec(size), pb.Reason_REASON_TOO_LARGE, "max_body")
			r.Refusal(respond(size), pb.Reason_REASON_TOO_LARGE, "max_body")
		}
		p.Quiet()
		r.Must(respond(maxBody))
		got = p.Next().Payload
		for num := 1; num < 64; num++ {
			m := p.Request(codes.GET, "/a", "")
			coapmsg.SetBlock(m, message.Block2, coapmsg.Block{Num: num, SZX: 6})
			p.Send(m)
			got = append(got, p.Next().Payload...)
		}
		same(t, "response", bytes.Equal(got, noise(maxBody)), true)
	})
}

func TestLimitOfAResponseReceived(t *testing.T) {
	atLimit(t, roomy, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		for _, size := range []int{maxBody, maxBody + 1} {
			id, body := r.Do(readSpec()), string(noise(size))
			for num := 0; num*1024 < size; num++ {
				p.Send(coapmsg.Slice(rig.Answer(p.Next(), codes.Content, body), message.Block2, num, 6))
			}
			if size == maxBody {
				same(t, "whole", string(r.Expect(id, "answered/response").Response.Payload) == body, true)
			} else {
				names(t, r.Expect(id, "failed/too_large").Detail, "max_body")
			}
		}
		id := r.Do(readSpec())
		first := coapmsg.Slice(rig.Answer(p.Next(), codes.Content, string(noise(100))), message.Block2, 0, 2)
		coapmsg.SetUint(first, message.Size2, math.MaxUint32)
		p.Send(first)
		names(t, r.Expect(id, "failed/too_large").Detail, "max_body")
		p.Quiet()
	})
}

func TestLimitOfARequestReceived(t *testing.T) {
	atLimit(t, roomy, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		upload := func(size int) {
			body := string(noise(size))
			for num := 0; num*1024 < size; num++ {
				if num > 0 {
					same(t, "code", p.Next().Code, codes.Continue)
				}
				p.Send(coapmsg.Slice(p.Request(codes.POST, "/dp", body), message.Block1, num, 6))
			}
		}
		refused := func() {
			t.Helper()
			m := p.Next()
			limit, _ := coapmsg.Uint(m, message.Size1)
			same(t, "answer", fmt.Sprintf("%s %d %s", coapmsg.CodeString(m.Code), limit, m.Payload), "4.13 65536 max_body")
			same(t, "events", len(r.Events()), 0)
		}
		upload(maxBody)
		same(t, "whole", bytes.Equal(rig.One(r, (*pb.Event).GetRequest).Message.Payload, noise(maxBody)), true)
		upload(maxBody + 1)
		refused()
		announced, last := p.Request(codes.POST, "/dp", string(noise(16))), p.Request(codes.POST, "/dp", "x")
		coapmsg.SetBlock(announced, message.Block1, coapmsg.Block{More: true})
		coapmsg.SetUint(announced, message.Size1, math.MaxUint32)
		coapmsg.SetBlock(last, message.Block1, coapmsg.Block{Num: 1_000_000, SZX: 6})
		for _, m := range []*message.Message{announced, last} {
			p.Send(m)
			refused()
		}
	})
}

func TestLimitOfAQueueAndABatch(t *testing.T) {
	atLimit(t, nil, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		submit := func(n int) error {
			_, err := r.SubmitBatch(t.Context(), &pb.SubmitBatchRequest{Specs: slices.Repeat([]*pb.OperationSpec{readSpec()}, n)})
			return err
		}
		for _, n := range []int{1001, 1_000_000} {
			r.Refusal(submit(n), pb.Reason_REASON_TOO_LARGE, "1000 is the most")
		}
		r.Must(submit(1000))
		for _, n := range []int{1, 1000} {
			r.Refusal(submit(n), pb.Reason_REASON_QUEUE_FULL, "max_queue")
		}
		r.Expect(r.Do(rig.Request(nth(0), pb.Code_CODE_GET, "/a", "")), "running")
		_, err := r.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: 1000})
		r.Must(err)
		r.Refusal(submit(2), pb.Reason_REASON_QUEUE_FULL, "max_queue")
		r.Must(submit(1))
	})
}

func TestLimitOfAPage(t *testing.T) {
	atLimit(t, nil, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		var devices []*pb.Device
		for i := range 1001 {
			devices = append(devices, &pb.Device{Endpoint: fmt.Sprint("d", 1000+i), Binding: "UQ"})
		}
		r.Provision(devices...)
		for asked, want := range map[int32]int{-1: 100, 0: 100, 999: 999, 1000: 1000, 1001: 1000, math.MaxInt32: 1000} {
			first, err := r.ListDevices(t.Context(), &pb.ListDevicesRequest{PageSize: asked})
			r.Must(err)
			same(t, fmt.Sprint("page of ", asked), len(first.Devices), want)
			next, err := r.ListDevices(t.Context(), &pb.ListDevicesRequest{PageSize: 1, PageToken: first.NextPageToken})
			r.Must(err)
			same(t, "next", next.Devices[0].Endpoint, devices[want].Endpoint)
		}

		// One page of these would be more than the 4 MiB that a gRPC client takes.
		large := rig.Request("d1000", pb.Code_CODE_PUT, "/a", string(noise(maxBody)))
		_, err := r.SubmitBatch(t.Context(), &pb.SubmitBatchRequest{Specs: slices.Repeat([]*pb.OperationSpec{large}, testenv.Scale(70, 1000))})
		r.Must(err)
		client, listed := r.Client(), 0
		for request := (&pb.ListOperationsRequest{PageSize: 1000}); listed == 0 || request.PageToken != ""; {
			got, err := client.ListOperations(t.Context(), request)
			r.Must(err)
			same(t, "an empty page", len(got.Operations) == 0, false)
			listed, request.PageToken = listed+len(got.Operations), got.NextPageToken
		}
		same(t, "operations", listed, testenv.Scale(70, 1000))
	})
}

func TestLimitOfDeadlineTriesAndRetention(t *testing.T) {
	atLimit(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		r.Provision(&pb.Device{Endpoint: "sleeper", Binding: "UQ"})
		tried, waiting := r.Do(readSpec()), r.Do(rig.Request("sleeper", pb.Code_CODE_GET, "/a", ""))
		rig.Pass(day - time.Second)
		names(t, r.Expect(tried, "failed/no_response").Detail, "the setting tries")
		same(t, "tries", len(p.Take()), 4)
		r.Expect(waiting, "queued")
		rig.Pass(time.Second)
		names(t, r.Expect(waiting, "expired/deadline").Detail, "deadline")

		rig.Pass(7*day - time.Second)
		r.Expect(waiting, "expired/deadline")
		events := rig.Pick(r.Events(), (*pb.Event).GetOperation)
		same(t, "last event kept", events[len(events)-1].Id, waiting)
		rig.Pass(day)
		_, err := r.GetOperation(t.Context(), &pb.GetOperationRequest{Id: waiting})
		r.Refusal(err, pb.Reason_REASON_NOT_FOUND, fmt.Sprint("operation ", waiting))
		p.Quiet()
	})
}

// fragment returns one part of a message of 255.
func fragment(reference, sequence int) sms.Part {
	concat := sms.Concat{Reference: uint16(reference), Total: 255, Sequence: uint8(sequence)}
	return sms.Part{DCS: 0x04, Header: sms.Header{concat.Element()}, Data: make([]byte, 128)}
}

func details(r *rig.Rig) (all []string) {
	for _, n := range rig.Pick(r.Events(), (*pb.Event).GetNotice) {
		all = append(all, n.Detail)
	}
	return all
}

func TestLimitOfIncompleteMessages(t *testing.T) {
	atLimit(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		for reference := range 256 {
			p.SendParts(fragment(reference, 1))
			switch reference {
			case 31:
				same(t, "given up of 32", len(details(r)), 0)
			case 32:
				names(t, rig.One(r, (*pb.Event).GetNotice).Detail, "incomplete_per_sender")
			}
		}
		rig.Pass(day - time.Second)
		same(t, "given up early", len(details(r)), 0)
		rig.Pass(time.Second)
		expired := details(r)
		same(t, "kept of 256", len(expired), 32)
		names(t, expired[0], "incomplete_time")
	})
}

func TestLimitOfIncompleteBytes(t *testing.T) {
	// A part of 128 bytes counts 256, so each sender's 32 messages of 8 parts are 64 KiB.
	senders := testenv.Scale(1, 1024)
	atLimit(t, func(s *settings.Settings) { s.IncompleteBytes = s.IncompleteBytes / 1024 * senders }, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		fill := func(from, to int) {
			for i := from; i < to; i++ {
				sender := r.Peer(nth(i))
				for part := range 32 * 8 {
					_, err := sender.Submit(modem.Outbound{To: rig.Number, Part: fragment(part/8, 1+part%8)})
					r.Must(err)
				}
				rig.Pass(time.Second)
			}
		}
		fill(0, senders)
		same(t, "given up at the limit", len(details(r)), 0)
		p.SendParts(fragment(0, 1))
		names(t, rig.One(r, (*pb.Event).GetNotice).Detail, "incomplete_bytes")
		fill(senders, senders+testenv.Scale(2, 64))
		r.Events()
		rig.Pass(day)
		same(t, "kept far above it", len(details(r)), 32*senders)
	})
}

func TestLimitOfInboundRate(t *testing.T) {
	atLimit(t, func(s *settings.Settings) { s.InboundBacklog = 0 }, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		send := func(n int) []*pb.Event {
			p.SendParts(slices.Repeat([]sms.Part{rig.TextPart("x")}, n)...)
			return r.Events()
		}
		same(t, "taken", len(rig.Pick(send(600), (*pb.Event).GetSms)), 600)
		over := send(1)
		same(t, "events of one more", len(over), 1)
		names(t, over[0].GetNotice().GetDetail(), "inbound_rate")
		flood := testenv.Scale(1000, 60_000)
		same(t, "events of a flood", len(send(flood)), 0)
		same(t, "dropped", r.Status().Dropped.RateLimited, int64(1+flood))
		rig.Pass(time.Minute)
		same(t, "taken a minute later", len(rig.Pick(send(1), (*pb.Event).GetSms)), 1)
	})
}

func TestLimitOfBudgets(t *testing.T) {
	numbers := testenv.Scale(5, 500)
	atLimit(t, func(s *settings.Settings) { s.BudgetTotal = s.BudgetTotal / 500 * numbers }, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		// An SMS is paid for when it is accepted, so none has to be sent.
		r.Bearers["sim"].SetDown("cut")
		r.Refuses(textOf(number, 201), pb.Reason_REASON_BUDGET_SPENT, "budget_per_number")
		r.Do(textOf(number, 199))
		r.Do(textOf(number, 1))
		for _, parts := range []int{1, 255} {
			r.Refuses(textOf(number, parts), pb.Reason_REASON_BUDGET_SPENT, "budget_per_number")
		}
		for i := 1; i < numbers; i++ {
			r.Do(textOf(nth(i), 200))
		}
		for _, parts := range []int{1, 200} {
			r.Refuses(textOf(nth(0), parts), pb.Reason_REASON_BUDGET_SPENT, "budget_total")
		}
		same(t, "spent", r.Status().Budgets[0].Used, int64(200*numbers))
		rig.Pass(day)
		r.Do(textOf(number, 200))
	})
}
