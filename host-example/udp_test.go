//go:build unix

package main

import (
	"bytes"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// client is a scripted device on a host's UDP port.
type client struct {
	t    *testing.T
	conn net.Conn
	id   int32
	// answered is the request that it answered last, which the host may have sent again meanwhile.
	answered []byte
}

func (c *client) write(datagram []byte) {
	_, err := c.conn.Write(datagram)
	check(c.t, err)
}

func (c *client) read() []byte {
	c.t.Helper()
	check(c.t, c.conn.SetReadDeadline(time.Now().Add(time.Minute)))
	buffer := make([]byte, 4096)
	n, err := c.conn.Read(buffer)
	check(c.t, err)
	return buffer[:n]
}

// post sends a request, and returns the code of its response with all that came before that.
func (c *client) post(path, query string) (code codes.Code, before [][]byte) {
	c.t.Helper()
	c.id++
	m := &message.Message{Type: message.Confirmable, Code: codes.POST, MessageID: c.id, Token: []byte{0xC0, byte(c.id)}}
	check(c.t, coapmsg.AddPath(m, message.URIPath, path))
	coapmsg.Add(m, message.URIQuery, []byte(query))
	c.write(coapmsg.Marshal(m))
	for {
		datagram := c.read()
		if got, err := coapmsg.Parse(datagram); err == nil && bytes.Equal(got.Token, m.Token) {
			return got.Code, before
		}
		before = append(before, datagram)
	}
}

// answer gives the host's next request a response, and returns the request.
func (c *client) answer(code codes.Code, payload string, options ...message.Option) *message.Message {
	c.t.Helper()
	for {
		datagram := c.read()
		request, err := coapmsg.Parse(datagram)
		check(c.t, err)
		if coapmsg.IsRequest(request.Code) && !bytes.Equal(datagram, c.answered) {
			c.answered = datagram
			response := rig.Answer(request, code, payload)
			response.Options = options
			c.write(coapmsg.Marshal(response))
			return request
		}
	}
}

// misbehave sends a host's UDP port what real clients have sent. joins says
// whether the host asks for a response's further blocks.
func (w *world) misbehave(joins bool) {
	t := w.t
	conn, err := net.Dial("udp", w.udp)
	check(t, err)
	defer conn.Close()
	c := &client{t: t, conn: conn}
	for _, stray := range testenv.Strays(t) {
		c.write(stray)
		// The host takes datagrams in order, so a reply would come before this response.
		_, replies := c.post("/nowhere", "q")
		for _, reply := range replies {
			if testenv.MayLoop(stray, reply) {
				t.Errorf("%x got %x", stray, reply)
			}
		}
	}

	if code, _ := c.post("/rd", "ep=raw"); code != codes.Created {
		t.Fatalf("the Register got %v", code)
	}
	c.answer(codes.Content, "Raw") // each host reads the manufacturer
	gateway, err := plugin.Dial(t.Context(), plugin.DialConfig{Address: w.api})
	check(t, err)
	defer gateway.Close()
	// The read above came at once, so the host's lease stream has the name too.
	registered, err := gateway.GetDevice(t.Context(), &pb.GetDeviceRequest{Device: "raw"})
	check(t, err)
	if registered.Device.Host != nodeName {
		t.Errorf("the device's host is %q", registered.Device.Host)
	}
	run := func(request *pb.CoapMessage, answer func()) *pb.Operation {
		started, err := gateway.Start(t.Context(), &pb.OperationSpec{
			Target: &pb.OperationSpec_Endpoint{Endpoint: "raw"}, Action: &pb.OperationSpec_Request{Request: request},
		})
		check(t, err)
		answer()
		op, _ := gateway.Wait(t.Context(), started.Id)
		return op
	}

	format := func(value string) message.Option {
		return message.Option{ID: message.ContentFormat, Value: []byte(value)}
	}
	fetch := &pb.CoapMessage{Code: pb.Code_CODE_FETCH, Path: "/", ContentFormat: new(uint32(110)), Accept: new(uint32(112)), Payload: []byte("[]")}
	op := run(fetch, func() {
		got := coapmsg.Marshal(c.answer(codes.Content, "\x80", format("\x70")))
		if got[1] != 5 || !bytes.HasSuffix(got, []byte("\xc1\x6e\x51\x70\xff[]")) {
			t.Errorf("the FETCH went as %x", got)
		}
	})
	if op.GetResponse().GetContentFormat() != 112 {
		t.Errorf("the FETCH ended as %v", op)
	}

	block2 := func(value string) message.Option { return message.Option{ID: message.Block2, Value: []byte(value)} }
	first := strings.Repeat("x", 16)
	for name, answer := range map[string]func(){
		"a malformed Block2": func() { c.answer(codes.Content, first, block2("\x00\x00\x00\x00\x08")) },
		"a last block alone": func() { c.answer(codes.Content, "end", block2("\x10")) },
		"two formats": func() {
			c.answer(codes.Content, first, format("\x6e"), block2("\x08"))
			if joins {
				c.answer(codes.Content, "end", format("\x2d\x16"), block2("\x10"))
			}
		},
	} {
		if op := run(&pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/3/0"}, answer); op.GetReason() != pb.Reason_REASON_HOST_FAILED {
			t.Errorf("%s ended as %v", name, op)
		}
	}
	if !joins {
		return
	}
	op = run(&pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/3/0"}, func() {
		c.answer(codes.Content, first, format("\x6e"), block2("\x08"))
		c.answer(codes.Content, "end", format("\x6e"), block2("\x10"))
	})
	if string(op.GetResponse().GetPayload()) != first+"end" {
		t.Errorf("two sound blocks ended as %v", op)
	}
	put := &pb.CoapMessage{Code: pb.Code_CODE_PUT, Path: "/5/0/0", Payload: make([]byte, 1500)}
	op = run(put, func() {
		c.answer(codes.Continue, "", message.Option{ID: message.Block1, Value: []byte{0x0E}})
		c.answer(codes.Changed, "", message.Option{ID: message.Block1, Value: []byte{0x16}})
	})
	if op.GetResponse().GetCode() != pb.Code_CODE_CHANGED {
		t.Errorf("a Write in two blocks ended as %v", op)
	}
	op = run(put, func() { c.answer(codes.Changed, "") })
	if op.GetReason() != pb.Reason_REASON_HOST_FAILED {
		t.Errorf("2.04 without Block1 to a first block ended as %v", op)
	}
}
