package binding_test

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/pfod"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// These tests show the clauses of docs/reference/conformance.md that no other test does.

func TestStatusReportIsNoAcknowledgement(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(get("/a"))
		first := p.Next()
		equal(t, "delivery", r.Expect(id, "running").Delivery, pb.Delivery_DELIVERY_DELIVERED)
		rig.Pass(5 * time.Minute)
		// After an ACK the next try would have a new message id.
		equal(t, "message id of the next try", p.Next().MessageID, first.MessageID)
	})
}

// The sizes are those of the draft's §5 and appendix A.
func TestOneSMSHoldsWhatTheDraftSays(t *testing.T) {
	for encoding, size := range map[pb.Encoding]int{
		pb.Encoding_ENCODING_UNSPECIFIED: 140, pb.Encoding_ENCODING_BASE64: 120, pb.Encoding_ENCODING_BASE85: 128, pb.Encoding_ENCODING_ASCII: 160,
	} {
		withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
			for extra := range 2 {
				datagram := []byte("PEab\xFF" + strings.Repeat("x", size+extra-5)) // a NON 2.05
				if encoding == pb.Encoding_ENCODING_ASCII {
					// Options in place of the payload, whose marker would need a prefix.
					datagram = []byte("PEab" + strings.Repeat("!x", 78) + strings.Repeat(" ", extra))
				}
				spec := rig.For(number)
				spec.Action, spec.Encoding = &pb.OperationSpec_Datagram{Datagram: datagram}, encoding
				r.Do(spec)
				got := p.Take()
				equal(t, fmt.Sprint("SMS for ", len(datagram), " bytes in ", encoding), len(got), 1+extra)
				equal(t, "8-bit DCS", got[0].Part.DCS == 0x04, encoding == pb.Encoding_ENCODING_UNSPECIFIED)
				equal(t, "7-bit DCS", got[0].Part.DCS == 0x00, encoding != pb.Encoding_ENCODING_UNSPECIFIED)
			}
		})
	}
}

// JSR 120, table A-4.
func TestEachRestrictedPortIsRefused(t *testing.T) {
	withPeer(t, nil, func(_ *testing.T, r *rig.Rig, _ *rig.Peer) {
		for port := range strings.FieldsSeq("2805 2923 2948 2949 5502 5503 5508 5511 5512 9200 9201 9202 9203 9207 49996 49999") {
			r.Refuses(rig.Text("sms://"+number+":"+port, "x"), pb.Reason_REASON_PORT_RESTRICTED, port)
		}
		r.Expect(r.Do(rig.Text("sms://"+number+":9204", "x")), "sent/accepted")
		r.Cost(1)
	})
}

func TestPfodResponseOfAnotherConnectionOrPhoneIsIgnored(t *testing.T) {
	withPeer(t, allowAll, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(command("{A}"))
		equal(t, "command", nextPfod(t, p), "1/0 {A}")
		sendPfod(p, pfod.Encode(2, 1, []byte("{other connection}"))...)
		// The design would take this number, whose last six digits are the same.
		sendPfod(r.Peer("+14155550101"), pfod.Encode(1, 1, []byte("{other phone}"))...)
		sendPfod(p, pfod.Encode(1, 1, []byte("{first}"))...)
		equal(t, "response", r.Expect(id, "answered/response").PfodResponse, "{first}")
		id = r.Do(command("{B}"))
		sendPfod(p, pfod.Encode(1, 1, []byte("{first}"))...)
		r.Expect(id, "running")
	})
}

// RFC 7252 §4.2 and §5.8 ask for a Reset or a 4.05. By SMS such bytes are more likely no CoAP at all.
func TestMalformedMessageIsPlainDataAndCostsNoReset(t *testing.T) {
	withDevice(t, &pb.Device{}, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		for what, written := range map[string]string{
			"marker without payload": "40010001ff", "token of 9 bytes": "49010002000000000000000000", "option delta 15": "40010003f1",
			"empty CON with a token": "4100000401", "class 7": "40e10005", "method 0.31": "401f0006", "version 2": "80010007",
		} {
			data, _ := hex.DecodeString(written)
			p.SendSMS(coapsms.Frame{}.Part(data))
			equal(t, what, hex.EncodeToString(rig.One(r, (*pb.Event).GetSms).GetData()), written)
		}
		p.Quiet()
	})
}

// RFC 7252 §4.3.
func TestResetToANONEndsItsTries(t *testing.T) {
	withPeer(t, nil, func(_ *testing.T, r *rig.Rig, p *rig.Peer) {
		spec := get("/a")
		spec.GetRequest().Type = pb.MessageType_MESSAGE_TYPE_NON
		id := r.Do(spec)
		sent := p.Next().MessageID
		p.Send(&message.Message{Type: message.Reset, MessageID: sent ^ 1})
		r.Expect(id, "running")
		p.Send(&message.Message{Type: message.Reset, MessageID: sent})
		r.Expect(id, "failed/reset")
		rig.Pass(time.Hour)
		p.Quiet()
	})
}

// RFC 7252 §5.4.1: only the host knows which options it understands.
func TestUnknownCriticalOptionOfAResponseReachesTheHost(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(get("/a"))
		response := p.New(message.Confirmable, codes.Content, p.Next().Token, "")
		coapmsg.Add(response, 2049, []byte("x"))
		p.Send(response)
		equal(t, "answer", p.Next().Type, message.Acknowledgement)
		option := r.Expect(id, "answered/response").Response.Options[0]
		equal(t, "option", fmt.Sprintf("%d %s", option.Number, option.Value), "2049 x")
	})
}

// RFC 7959 §2.1 and §2.2. The host never sees a block option, so it cannot refuse one.
func TestBadBlockOptionsAreRefused(t *testing.T) {
	withDevice(t, &pb.Device{}, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		for _, id := range []message.OptionID{message.Block1, message.Block2} {
			for values, want := range map[string]codes.Code{"07": codes.BadRequest, "02 12": codes.BadOption, "00000002": codes.BadOption} {
				m := p.Request(codes.POST, "/dp", "x")
				for written := range strings.FieldsSeq(values) {
					value, _ := hex.DecodeString(written)
					coapmsg.Add(m, id, value)
				}
				p.Send(m)
				equal(t, "requests for "+values, len(r.Events()), 0)
				equal(t, values, p.Next().Code, want)
			}
		}
	})
}

// RFC 7959 §2.3.
func TestBlocksOfTwoFormatsAreNotJoined(t *testing.T) {
	withDevice(t, &pb.Device{}, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		send := func(num int, format uint32) {
			m := coapmsg.Slice(p.Request(codes.POST, "/dp", body(100)), message.Block1, num, 2)
			coapmsg.SetUint(m, message.ContentFormat, format)
			p.Send(m)
		}
		send(0, 110)
		equal(t, "code", p.Next().Code, codes.Continue)
		send(1, 112)
		equal(t, "requests", len(r.Events()), 0)
		equal(t, "code", p.Next().Code, codes.RequestEntityIncomplete)
		send(0, 112)
		send(1, 112)
		equal(t, "format", rig.One(r, (*pb.Event).GetRequest).Message.GetContentFormat(), 112)
	})
}

// RFC 7959 §2.10: If-None-Match travels in the first block alone.
func TestIfNoneMatchIsSentInTheFirstBlockOnly(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		spec := put("/a", body(600))
		spec.GetRequest().Options = []*pb.CoapOption{{Number: uint32(message.IfNoneMatch)}}
		r.Do(spec)
		equal(t, "in block 0", p.Serve(codes.Continue, "").Options.HasOption(message.IfNoneMatch), true)
		equal(t, "in block 1", p.Next().Options.HasOption(message.IfNoneMatch), false)
	})
}

func TestOptionsOfTheFirstBlockReachTheHost(t *testing.T) {
	withDevice(t, &pb.Device{}, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		for num := range 3 {
			m := coapmsg.Slice(p.Request(codes.PUT, "/a", body(150)), message.Block1, num, 2)
			if num == 0 {
				coapmsg.Add(m, message.IfNoneMatch, nil)
				coapmsg.SetUint(m, message.ContentFormat, 110)
			}
			p.Send(m)
		}
		m, err := coapmsg.Parse(rig.One(r, (*pb.Event).GetRequest).Message.Raw)
		r.Must(err)
		format, _ := coapmsg.Uint(m, message.ContentFormat)
		equal(t, "condition, format and body", fmt.Sprint(m.Options.HasOption(message.IfNoneMatch), format, string(m.Payload)), fmt.Sprint(true, 110, body(150)))
	})
}

func TestErrorInBlocksArrivesWhole(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		// An error that cuts a success short is a response of its own, even if it echoes Block2.
		for first, want := range map[codes.Code]string{codes.BadRequest: body(100), codes.Content: body(100)[64:]} {
			id := r.Do(get("/a"))
			for _, code := range []codes.Code{first, codes.BadRequest} {
				m := serveBlock(p.Next(), body(100), 2)
				m.Code = code
				p.Send(m)
			}
			response := r.Expect(id, "answered/response").Response
			equal(t, "code", response.Code, pb.Code(codes.BadRequest))
			equal(t, "body", string(response.Payload), want)
		}
	})
}

// RFC 7959 §2.7.
func TestPOSTWithBlocksBothWaysSendsItsBodyOnce(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(post("/a", body(500)))
		p.Serve(codes.Continue, "")
		p.Send(withBlock(serveBlock(p.Next(), body(100), 2), message.Block1, coapmsg.Block{Num: 1, SZX: 4}))
		rest := p.Next()
		b, _ := coapmsg.GetBlock(rest, message.Block2)
		equal(t, "request for the rest", fmt.Sprint(rest.Code, b, len(rest.Payload), rest.Options.HasOption(message.Block1)), "POST {1 false 2} 0 false")
		p.Send(serveBlock(rest, body(100), 2))
		equal(t, "body", string(r.Expect(id, "answered/response").Response.Payload), body(100))
	})
}

func TestLaterBlocksOfAnAnswerToAPOSTDoNotRunItAgain(t *testing.T) {
	withDevice(t, &pb.Device{}, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		first := p.Ask(p.Request(codes.POST, "/a", "x"), &pb.CoapMessage{Code: pb.Code_CODE_CHANGED, Payload: []byte(body(500))})
		later := func(path string, num int) *message.Message {
			p.Send(withBlock(p.Request(codes.POST, path, ""), message.Block2, coapmsg.Block{Num: num, SZX: 4}))
			return p.Next()
		}
		equal(t, "body", string(first.Payload)+string(later("/a", 1).Payload), body(500))
		equal(t, "past the end", later("/a", 2).Code, codes.BadOption)
		equal(t, "of no kept answer", later("/b", 1).Code, codes.RequestEntityIncomplete)
		equal(t, "further requests", len(r.Events()), 0)
	})
}

// RFC 7959 §2.9.3 lets a client guess a block size. Each guess would cost SMS.
func TestTooLargeWithoutABlockSizeIsTheAnswer(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		for _, size := range []int{100, 1000} {
			id := r.Do(put("/a", body(size)))
			request := p.Next()
			announced, _ := coapmsg.Uint(request, message.Size1)
			equal(t, "Size1 announces a body in blocks", announced == 1000, size == 1000)
			refusal := rig.Answer(request, codes.RequestEntityTooLarge, "")
			coapmsg.SetUint(refusal, message.Size1, 64)
			p.Send(refusal)
			option := r.Expect(id, "answered/response").Response.Options[0]
			equal(t, "Size1 for the host", fmt.Sprintf("%d %d", option.Number, option.Value), "60 [64]")
			p.Quiet()
		}
	})
}

// RFC 7641 §3.2 and §4.1.
func TestResponseWithoutObserveBeginsNoObservation(t *testing.T) {
	withPeer(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		spec := get("/a")
		spec.GetRequest().Observe = proto.Uint32(0)
		id := r.Do(spec)
		token := p.Serve(codes.Content, "").Token
		equal(t, "observing", r.Expect(id, "answered/response").Observing, false)
		p.Send(observing(p.New(message.NonConfirmable, codes.Content, token, "x"), 7))
		equal(t, "answer", p.Next().Type, message.Reset)
		equal(t, "values", values(r), "")
	})
}

// RFC 7641 §4.5 asks for a CON each day, whose ACK would be one more SMS.
func TestHostsNotificationsStayNONUntilTheDeviceDeregisters(t *testing.T) {
	withDevice(t, &pb.Device{}, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		request := p.Send(observing(p.Request(codes.GET, "/time", ""), 0))
		id := rig.One(r, (*pb.Event).GetRequest).Id
		notify := func(sequence uint32) error {
			_, err := r.Respond(t.Context(), &pb.RespondRequest{
				RequestId: id, Notification: sequence > 1, Response: &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Observe: &sequence},
			})
			return err
		}
		r.Must(notify(1))
		p.Next()
		rig.Pass(48 * time.Hour)
		r.Must(notify(2))
		equal(t, "type", p.Next().Type, message.NonConfirmable)
		request.MessageID++
		p.Send(observing(request, 1))
		r.Refusal(notify(3), pb.Reason_REASON_NOT_FOUND, "no open request")
	})
}

func TestPlainSMSWithoutAListenerIsAnEvent(t *testing.T) {
	withPeer(t, allowAll, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		withPort := rig.TextPart("to a port")
		withPort.Header = sms.Header{sms.Ports{Destination: 6000, Source: 7}.Element()}
		p.SendParts(rig.TextPart("to no port"), withPort)
		r.Restart()
		equal(t, "texts", strings.Join(texts(r), ", "), "to no port, to a port")
	})
}
