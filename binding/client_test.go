package binding_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/binding"
	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	number = "+15105550101"
	uri    = "coap+sms://0015105550101"
)

func get(path string) *pb.OperationSpec { return rig.Request(uri+path, pb.Code_CODE_GET, "", "") }

func put(path, payload string) *pb.OperationSpec {
	return rig.Request(uri+path, pb.Code_CODE_PUT, "", payload)
}

func post(path, payload string) *pb.OperationSpec {
	return rig.Request(uri+path, pb.Code_CODE_POST, "", payload)
}

// withPeer runs a test with one scripted phone, which is not a known device.
func withPeer(t *testing.T, change func(*settings.Settings), test func(t *testing.T, r *rig.Rig, p *rig.Peer)) {
	t.Helper()
	rig.Test(t, rig.Config{Settings: change}, func(t *testing.T, r *rig.Rig) { test(t, r, r.Peer(number)) })
}

// withDevice is withPeer for a provisioned device.
func withDevice(t *testing.T, d *pb.Device, test func(t *testing.T, r *rig.Rig, p *rig.Peer)) {
	t.Helper()
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		d.Endpoint, d.Number = "meter", number
		r.Provision(d)
		test(t, r, p)
	})
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func TestReadCostsTwoSMSInEachEncoding(t *testing.T) {
	for name, encoding := range map[pb.Encoding]coapsms.Encoding{1: coapsms.Binary, 2: coapsms.Base64, 3: coapsms.Base85, 4: coapsms.ASCII} {
		withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
			p.Frame.Encoding = encoding
			spec := get("/3/0/0")
			spec.Encoding = name
			id := r.Do(spec)
			request := p.Serve(codes.Content, "Acme")
			equal(t, "path", coapmsg.Path(request, message.URIPath), "/3/0/0")
			equal(t, "token length", len(request.Token), 4)
			op := r.Expect(id, "answered/response")
			equal(t, "payload", string(op.Response.Payload), "Acme")
			equal(t, "counted SMS", [2]uint32{op.SmsSent, op.SmsReceived}, [2]uint32{1, 1})
			equal(t, "event", rig.One(r, (*pb.Event).GetOperation).State, op.State)
			rig.Pass(48 * time.Hour)
			r.Cost(2)
		})
	}
}

func TestWriteOf350BytesCostsFourSMS(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(put("/5/0/0", strings.Repeat("\xAA", 350)))
		equal(t, "payload", len(p.Serve(codes.Changed, "").Payload), 350)
		r.Expect(id, "answered/response")
		r.Cost(4)
	})
}

func TestCheapestAcceptedEncodingIsChosen(t *testing.T) {
	withDevice(t, &pb.Device{Encodings: []pb.Encoding{pb.Encoding_ENCODING_BINARY, pb.Encoding_ENCODING_ASCII}}, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		// With its header this is 145 bytes: two SMS of 8 bits, one of 7.
		r.Do(put("/a", strings.Repeat("x", 134)))
		p.Frame.Encoding = coapsms.ASCII
		p.Serve(codes.Changed, "")
		r.Cost(2)
		r.Do(put("/a", strings.Repeat("\xAA", 129)))
		p.Frame.Encoding = coapsms.Binary
		equal(t, "payload", len(p.Serve(codes.Changed, "").Payload), 129)
		r.Cost(4)
	})
}

func TestSeparateResponseIsAcknowledgedOnceForEachCopy(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(post("/3/0/4", ""))
		request := p.Next()
		rig.Pass(4 * time.Minute)
		p.Send(&message.Message{Type: message.Acknowledgement, MessageID: request.MessageID})
		rig.Pass(4 * time.Minute) // past the first timeout, which the ACK has put off
		r.Expect(id, "running")
		response := p.New(message.Confirmable, codes.Changed, request.Token, "")
		for range 2 {
			ack := func() *message.Message { p.Send(response); return p.Next() }()
			equal(t, "ACK", string(coapmsg.Marshal(ack)), string([]byte{0x60, 0, 0, byte(response.MessageID)}))
		}
		equal(t, "outcome", rig.Outcome(rig.One(r, (*pb.Event).GetOperation)), "answered/response")
	})
}

func TestNonRequestIsAnsweredWithoutAnyAck(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		spec := get("/a")
		spec.GetRequest().Type = pb.MessageType_MESSAGE_TYPE_NON
		id := r.Do(spec)
		request := p.Next()
		equal(t, "type", request.Type, message.NonConfirmable)
		p.Send(p.New(message.NonConfirmable, codes.Content, request.Token, "1"))
		r.Expect(id, "answered/response")
		r.Cost(2)
	})
}

func TestReadIsTriedFourTimesByteForByte(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(get("/3/0/0"))
		first := p.NextSMS().Data
		for _, minutes := range []time.Duration{5, 10, 20} {
			rig.Pass(time.Minute)
			r.Restart()
			rig.Pass((minutes-1)*time.Minute - time.Second)
			p.Quiet()
			rig.Pass(time.Second)
			equal(t, "repeat", string(p.NextSMS().Data), string(first))
		}
		rig.Pass(40 * time.Minute)
		r.Expect(id, "failed/no_response")
		r.Cost(4)
	})
}

func TestExecuteIsSentOnceAndItsLateAnswerReported(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(post("/3/0/4", ""))
		rig.Pass(75 * time.Minute)
		r.Expect(id, "unknown/no_response")
		p.Send(rig.Answer(p.Serve(codes.Changed, ""), codes.Changed, ""))
		equal(t, "late response", rig.One(r, (*pb.Event).GetLateResponse).OperationId, id)
		r.Expect(id, "unknown/no_response")
		p.Quiet()

		spec := post("/3/0/4", "")
		spec.AllowRepeat = true
		r.Do(spec)
		rig.Pass(8 * time.Hour) // the late answer has raised the response timeout
		equal(t, "tries with allow_repeat", len(p.Take()), 4)
	})
}

func TestRetransmissionsShareMessageIDAndReference(t *testing.T) {
	withDevice(t, &pb.Device{Retransmissions: 1, ResponseTimeout: durationpb.New(10 * time.Minute)}, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(post("/a", strings.Repeat("x", 200)))
		first := p.Take()
		rig.Pass(10 * time.Minute)
		second := p.Take()
		equal(t, "parts", len(first)+len(second), 4)
		for i := range first {
			equal(t, "header", string(second[i].Part.Header.Bytes()), string(first[i].Part.Header.Bytes()))
			equal(t, "data", string(second[i].Part.Data), string(first[i].Part.Data))
		}
		rig.Pass(140 * time.Minute)
		r.Expect(id, "unknown/no_response")
		p.Quiet()
	})
}

func TestResetFailsTheRequest(t *testing.T) {
	withPeer(t, nil, func(_ *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(post("/a", ""))
		p.Send(&message.Message{Type: message.Reset, MessageID: p.Next().MessageID})
		r.Expect(id, "failed/reset")
	})
}

func TestResponseFromAnotherNumberIsNotTaken(t *testing.T) {
	withPeer(t, func(s *settings.Settings) { s.Allow = []string{"*"} }, func(_ *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(get("/a"))
		r.Peer("+15105550102").Send(rig.Answer(p.Next(), codes.Content, "forged"))
		r.Expect(id, "running")
	})
}

func TestIdempotencyKeyCostsNoSecondSMS(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		spec := post("/a", "")
		spec.IdempotencyKey = "k"
		id := r.Do(spec)
		r.Cost(1)
		r.Restart()
		spec.Timeout = durationpb.New(time.Minute)
		equal(t, "id", r.Do(spec), id)
		r.Cost(1)
		spec.GetRequest().Payload = []byte("other")
		r.Refuses(spec, pb.Reason_REASON_IDEMPOTENCY_MISMATCH, "operation 1")
	})
}

func TestNextWriteWaitsUntilTheLastCannotLand(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		p.SetReachable(false)
		r.Network.Configure(func(c *sim.Config) { c.RefuseRecall = true })
		old := r.Do(put("/a", "old"))
		rig.Pass(time.Minute)
		_, err := r.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: old})
		r.Must(err)
		next := r.Do(put("/a", "new"))
		rig.Pass(4*time.Minute - time.Second)
		equal(t, "why", r.Expect(next, "queued").Detail, "waiting until an earlier command can no longer reach the device")
		rig.Pass(2 * time.Second)
		p.SetReachable(true)
		equal(t, "payload", string(p.Next().Payload), "new")
		p.Quiet()
	})
}

func TestDeliveryReportLetsTheNextWriteGo(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		p.SetReachable(false)
		spec := put("/a", "old")
		spec.Timeout = durationpb.New(time.Minute)
		old := r.Do(spec)
		r.Do(put("/a", "new"))
		rig.Pass(2 * time.Minute)
		r.Expect(old, "expired/deadline")
		r.Cost(1)
		p.SetReachable(true)
		equal(t, "order", string(p.Next().Payload)+string(p.Next().Payload), "oldnew")
	})
}

func TestURIPortAndFramingsAreUsed(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		r.Do(rig.Request("coap+sms://%2B15105550101:7000/a%2Fb?x=1+2&y", pb.Code_CODE_GET, "", ""))
		whole := p.NextSMS()
		equal(t, "header", hex.EncodeToString(whole.Header.Bytes()), "0605041b581633")
		equal(t, "options", bytes.HasSuffix(whole.Data, []byte("\xb3a/b\x45x=1+2\x01y")), true)
	})
}

func TestDatagramGoesOutAsItIs(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		// The trigger of the LwM2M core specification's appendix L, with its headers.
		want, _ := hex.DecodeString("0605040B84C002010603C4AF9A4402B60B2161FB63B13101300138")
		spec := rig.For(number)
		spec.Action, spec.Framing = &pb.OperationSpec_Datagram{Datagram: want[13:]}, pb.Framing_FRAMING_WAP_PUSH
		id := r.Do(spec)
		whole := p.NextSMS()
		equal(t, "user data", string(whole.Header.Bytes())+string(whole.Data), string(want))
		r.Expect(id, "sent/accepted")
		request, _ := coapmsg.Parse(want[13:])
		p.Send(rig.Answer(request, codes.Changed, ""))
		equal(t, "response", rig.One(r, (*pb.Event).GetLateResponse).Message.Code, pb.Code_CODE_CHANGED)
	})
}

func TestBadOperationsNameTheirCause(t *testing.T) {
	withPeer(t, nil, func(_ *testing.T, r *rig.Rig, _ *rig.Peer) {
		for target, want := range map[string]string{
			"coap://15105550101/a":           "does not start with coap+sms://",
			"coap+sms://1510x/a":             "1510x",
			"coap+sms://15105550101:70000/a": "port \"70000\"",
			"coap+sms://15105550101/a#b":     "fragment",
			"coap+sms://15105550101/%zz":     "%zz",
			"sms://15105550101":              "plain SMS",
		} {
			r.Refuses(rig.Request(target, pb.Code_CODE_GET, "", ""), pb.Reason_REASON_INVALID_ARGUMENT, want)
		}
		r.Refuses(nil, pb.Reason_REASON_INVALID_ARGUMENT, "needs an endpoint")
		r.Refuses(rig.Request(uri, pb.Code_CODE_CONTENT, "", ""), pb.Reason_REASON_INVALID_ARGUMENT, "2.05 is not a CoAP method")
		r.Refuses(rig.Request("nobody", pb.Code_CODE_GET, "", ""), pb.Reason_REASON_NOT_FOUND, "nobody")
		r.Refuses(put("/a", strings.Repeat("x", 64<<10+1)), pb.Reason_REASON_TOO_LARGE, "max_body")
		r.Refuses(get("/"+strings.Repeat("x", 250)+"/"+strings.Repeat("y", 250)), pb.Reason_REASON_TOO_LARGE, "max_parts")
		r.Cost(0)
	})
}

func FuzzParseURI(f *testing.F) {
	f.Add("coap+sms://0015105550101:5683/sensors/temperature?a=%41")
	f.Fuzz(func(t *testing.T, uri string) {
		u, err := binding.ParseURI(uri, "DE")
		if err != nil {
			return
		}
		again, err := binding.ParseURI("coap+sms://"+u.Number+u.Path, "DE")
		if err != nil || again.Number != u.Number || again.Path != u.Path {
			t.Fatalf("%q gives %+v, and that gives %+v, %v", uri, u, again, err)
		}
	})
}

func TestAnyPathAndQuerySurviveAURI(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	word := func() string {
		letters := []rune("a/?#&=+% :é")
		r.Shuffle(len(letters), func(i, j int) { letters[i], letters[j] = letters[j], letters[i] })
		return string(letters[:1+r.IntN(5)])
	}
	for range 500 {
		path, query := "/"+url.PathEscape(word()), word()
		u, err := binding.ParseURI(uri+path+"?"+strings.ReplaceAll(url.PathEscape(query), "&", "%26"), "")
		if err != nil || u.Number != number || u.Path != path || !slices.Equal(u.Queries, []string{query}) {
			t.Fatalf("%q and %q came back as %+v, %v", path, query, u, err)
		}
	}
}

func ExampleParseURI() {
	u, _ := binding.ParseURI("coap+sms://0015105550101/sensors/temperature", "")
	fmt.Println(u.Number, u.Path)
	// Output: +15105550101 /sensors/temperature
}
