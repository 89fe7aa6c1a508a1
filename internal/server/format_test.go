package server_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Each released store format has a fixture in testdata, written by writeFixture
// of that release. Every later release must open it and go on with its work.
// A fixture is never written again.

var fixtureKey = []byte("0123456789abcdef")

const (
	sleeper, secured = "+15105550102", "+15105550103"
	// fixtureAge is the virtual time at which the fixture was closed.
	fixtureAge = time.Minute
)

func half(text string, sequence uint8) sms.Part {
	p := rig.TextPart(text)
	p.Header = sms.Header{sms.Concat{Reference: 9, Total: 2, Sequence: sequence}.Element()}
	return p
}

func keyed() *pb.OperationSpec {
	spec := rig.Request("sleeper", pb.Code_CODE_PUT, "/3/0/14", "+02")
	spec.IdempotencyKey, spec.NoWake = "kept", true
	return spec
}

func register(p *rig.Peer) *message.Message {
	m := p.Request(codes.POST, "/rd?ep=meter&lt=3600&b=S", "</1/2>")
	m.MessageID, m.Token = 77, []byte{7}
	return m
}

func writeFixture(t *testing.T, r *rig.Rig) {
	r.Provision(&pb.Device{Endpoint: "meter", Number: number}, &pb.Device{Endpoint: "sleeper", Number: sleeper, Binding: "UQ"},
		&pb.Device{Endpoint: "secured", Number: secured, Security: &pb.Security{Mode: &pb.Security_Oscore{
			Oscore: &pb.Oscore{MasterSecret: fixtureKey, SenderId: []byte{1}},
		}}})
	p := r.Peer(number)
	p.Ask(register(p), &pb.CoapMessage{Code: pb.Code_CODE_CREATED, LocationPath: "/rd/a"})
	observe := rig.Request("meter", pb.Code_CODE_GET, "/3/0/9", "")
	observe.GetRequest().Observe = proto.Uint32(0)
	r.Do(observe)
	answer := rig.Answer(p.Next(), codes.Content, "100")
	coapmsg.SetUint(answer, message.Observe, 5)
	p.Send(answer)
	r.Do(rig.Request("meter", pb.Code_CODE_GET, "/3/0/0", ""))
	r.Do(keyed())
	r.Do(rig.Request("secured", pb.Code_CODE_GET, "/3/0/0", ""))
	p.SendParts(half("before ", 1))
	_, err := r.Acknowledge(t.Context(), &pb.AcknowledgeRequest{Consumer: "host", EventId: 2})
	r.Must(err)
	r.Bearers["sim"].SetDown("cut")
	r.Do(rig.Text(sleeper, "unsent"))
	rig.Pass(fixtureAge)
}

// .ci/renew-snapshots runs this, and packs the file.
func TestWriteFixture(t *testing.T) {
	format := os.Getenv("LWM2M_SMS_WRITE_FIXTURE")
	if format == "" {
		t.Skip("LWM2M_SMS_WRITE_FIXTURE names no format")
	}
	rig.Test(t, rig.Config{Store: "testdata/store-" + format + ".db"}, writeFixture)
}

func TestStoreOfEachReleasedFormatOpensWhole(t *testing.T) {
	fixtures, _ := filepath.Glob("testdata/store-*.db.gz")
	if len(fixtures) == 0 {
		t.Fatal("there is no fixture")
	}
	for _, fixture := range fixtures {
		store := filepath.Join(t.TempDir(), "store.db")
		unpack(t, fixture, store)
		synctest.Test(t, func(t *testing.T) {
			rig.Pass(fixtureAge)
			checkFixture(t, rig.New(t, rig.Config{Store: store}))
		})
	}
}

func unpack(t *testing.T, from, to string) {
	packed, err := os.ReadFile(from)
	var data []byte
	if err == nil {
		var r *gzip.Reader
		if r, err = gzip.NewReader(bytes.NewReader(packed)); err == nil {
			data, err = io.ReadAll(r)
		}
	}
	if err = errors.Join(err, os.WriteFile(to, data, 0o600)); err != nil {
		t.Fatal(err)
	}
}

func checkFixture(t *testing.T, r *rig.Rig) {
	same := func(what string, got, want any) {
		t.Helper()
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("%s: got %v, want %v", what, got, want)
		}
	}
	p, protected := r.Peer(number), r.Peer(secured)
	same("the unsent message", string(r.Peer(sleeper).NextSMS().Data), "unsent")
	same("the first event", r.Events()[0].GetRequest().Message.Path, "/rd")
	stream, err := r.Client().Subscribe(t.Context(), &pb.SubscribeRequest{Consumer: "host"})
	r.Must(err)
	next, err := stream.Recv()
	r.Must(err)
	same("the consumer's next event", next.Event.Id, 3)
	d, err := r.GetDevice(t.Context(), &pb.GetDeviceRequest{Device: number})
	r.Must(err)
	same("the registration", d.Device.Registration.Location, "/rd/a")
	same("the idempotency key", r.Do(keyed()), 3)
	r.Expect(3, "queued")
	same("the day's spending", r.Status().Budgets[0].Used, 5)

	p.Send(register(p))
	same("the stored answer", p.Next().Code, codes.Created)
	p.SendParts(half("and after", 2))
	same("the joined message", rig.One(r, (*pb.Event).GetSms).GetText(), "before and after")
	for _, sequence := range []uint32{4, 6} {
		n := p.New(message.NonConfirmable, codes.Content, r.Operation(1).Response.Token, fmt.Sprint(sequence))
		coapmsg.SetUint(n, message.Observe, sequence)
		p.Send(n)
	}
	same("the newer notification", string(rig.One(r, (*pb.Event).GetNotification).Message.Payload), 6)

	rig.Pass(5 * time.Minute)
	p.Serve(codes.Content, "x")
	r.Expect(2, "answered/response")
	// The flags, the Partial IV and the kid (RFC 8613 §6.1): sequence number 0 is used up.
	same("the OSCORE option", coapmsg.Values(protected.Next(), 9), [][]byte{{0x09, 1, 1}})
}
