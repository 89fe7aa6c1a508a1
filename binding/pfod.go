package binding

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/pfod"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// pfodTries is the first send of a command and the design's five resends.
	pfodTries = 6
	// pfodTimeout lets the resends come before a device's idle timeout closes the connection.
	pfodTimeout = 100 * time.Second
	// pfodReuse is how long after its last command a connection takes another.
	pfodReuse = pfod.IdleTimeout / 2
	// pfodLeap is the largest step to a connection number that is still greater.
	// Of two numbers so far apart, one is greater than any that a device remembers.
	pfodLeap = 2047
)

// controller is the controlling side of pfodSMS. Its connection is in the
// number's record, so a restart does not interrupt it.
type controller struct{ *conversation }

func (c controller) key() (pfod.Key, bool) {
	return pfod.KeyFromPassword(c.Tx.Keyrings.Get(c.Device.GetEndpoint()).GetSecurity().GetPfod().GetPassword())
}

func (c controller) cost(op *record.Operation) (int, error) {
	if err := protection.Blocked(c.channel); err != nil {
		return 0, err
	}
	command := op.Api.Spec.GetPfodCommand()
	if s := c.Device.GetSecurity(); s != nil && s.GetPfod() == nil {
		return 0, refusal.Invalid("device %q has another security mode, and takes no pfod command", c.Device.Endpoint)
	}
	if len(command) > pfod.MaxCommand {
		return 0, refusal.New(pb.Reason_REASON_TOO_LARGE, "%v", pfod.CheckCommand(command))
	} else if err := pfod.CheckCommand(command); err != nil {
		return 0, refusal.Invalid("%v", err)
	}
	// Message 0 starts with spaces, so this finds out a bearer that trims them.
	texts := pfod.EncodeCommand(1, 0, []byte(command))
	_, _, err := c.outbox.Lane(operation.NewTry(c.Peer, op), framing.Text(texts[0]), 1)
	return len(texts), err
}

func (c controller) start(op *record.Operation) error {
	if err := protection.Blocked(c.channel); err != nil {
		return err
	}
	p := c.Edit()
	s := cmp.Or(p.Pfod, &record.PfodSession{})
	p.Pfod = s
	_, secured := c.key()
	closing := strings.HasPrefix(op.Api.Spec.GetPfodCommand(), pfod.Close)
	// While a command is in flight, we cannot tell what the device expects next.
	usable := s.Connection != 0 && s.Operation == 0 && secured == (s.Challenge != nil) && c.Tx.After(-pfodReuse) < s.SendTime &&
		s.Command+3 <= pfod.MaxNumber && s.Reply+pfod.MaxResponseParts <= pfod.MaxNumber
	if !usable || closing {
		c.connect(s, secured && !closing)
	}
	if closing {
		op.Goal, op.Repeatable = record.Goal_GOAL_ACCEPTED, true
	}
	s.Operation = op.Api.Id
	return c.sendNext(op, s)
}

// connect takes the next connection number. It never takes 0, under which a
// device runs a repeated command again.
func (c controller) connect(s *record.PfodSession, handshake bool) {
	step := uint32(1)
	if s.Silent > 1 || s.Silent == 1 && !s.Answered {
		// The device may remember a higher number from before this store.
		step, s.Silent = pfodLeap, 0
	}
	*s = record.PfodSession{Connection: (s.Connection+step-1)%pfod.MaxNumber + 1, Reply: 1, Answered: s.Answered, Silent: s.Silent}
	if handshake {
		s.Stage = record.PfodStage_PFOD_STAGE_HELLO
	}
}

func (c controller) sendNext(op *record.Operation, s *record.PfodSession) error {
	operation.BeginRequest(op)
	s.Parts, s.SendTime = nil, c.Tx.After(0)
	return c.try(op, s)
}

// try sends the message of the connection's stage, under the same numbers each time.
func (c controller) try(op *record.Operation, s *record.PfodSession) error {
	key, _ := c.key()
	command := op.Api.Spec.GetPfodCommand()
	switch {
	case s.Stage == record.PfodStage_PFOD_STAGE_HELLO:
		command = pfod.Hello
	case s.Stage == record.PfodStage_PFOD_STAGE_PROOF:
		command = key.Proof(pfod.Challenge(s.Challenge))
	case s.Challenge != nil:
		command = key.Sign(pfod.Challenge(s.Challenge), s.Counter, command)
	}
	var m *record.Message
	texts := pfod.EncodeCommand(int(s.Connection), int(s.Command), []byte(command))
	for i, text := range texts {
		m = operation.NewTry(c.Peer, op)
		m.ValidFor = int64(cmp.Or(c.Device.GetResponseTimeout().AsDuration(), min(c.ResponseTimeout(), pfodTimeout)))
		m.Repeatable, m.WantReport = true, false
		m.CarriesEffect = i == len(texts)-1 && s.Stage == record.PfodStage_PFOD_STAGE_UNSPECIFIED
		if err := c.outbox.Enqueue(m, framing.Text(text), 0); err != nil {
			return err
		}
	}
	// The operation follows its last part, without which the others do nothing.
	op.Api.SmsSent += uint32(len(texts) - 1)
	c.ops.BeginTry(c.Tx, op, m)
	return nil
}

func (c controller) timeout(op *record.Operation) error {
	s := c.Edit().Pfod
	if op.Tries < pfodTries {
		operation.Note(c.Tx, op, pb.StepKind_STEP_KIND_SETBACK, fmt.Sprintf("no whole response to try %d", op.Tries))
		return c.try(op, s)
	}
	if s.Reply == 1 && len(s.Parts) == 0 {
		s.Silent++
	}
	hint := ""
	if s.Stage == record.PfodStage_PFOD_STAGE_PROOF {
		hint = "; the password may be wrong"
	}
	return refusal.New(pb.Reason_REASON_CONNECTION_LOST, "connection %d is lost: no whole response after %d resends%s", s.Connection, pfodTries-1, hint)
}

// speaksPfod reports whether the number's texts may be pfod's.
func speaksPfod(p *peer.Peer) bool {
	s := p.Device.GetSecurity()
	return s.GetPfod() != nil || s == nil && p.Record().Pfod != nil
}

// arrived takes an SMS that is pfod's, and reports whether it was.
func (c controller) arrived(in inbox.Message) bool {
	text, _ := in.Whole.Text()
	if alert, ok := pfod.Alert(text); ok {
		c.Emit(&pb.Event{Kind: &pb.Event_Pfod{Pfod: &pb.PfodData{Body: &pb.PfodData_Alert{Alert: strings.ToValidUTF8(alert, "\uFFFD")}}}})
		return true
	}
	part, err := pfod.Decode(text)
	s := c.Record().Pfod
	switch {
	case err != nil:
		return false
	case part.Number == 0 && strings.HasPrefix(text, "  "):
		c.Emit(&pb.Event{Kind: &pb.Event_Pfod{Pfod: &pb.PfodData{Body: &pb.PfodData_Raw{Raw: part.Payload}}}})
	case s == nil:
		return false
	case part.Connection == int(s.Connection):
		c.collect(c.Edit().Pfod, part)
	default:
		// A word such as REBOOT12 decodes too, but with a connection number that we have not used lately.
		return (int(s.Connection)-part.Connection+pfod.MaxNumber)%pfod.MaxNumber <= 64 && (part.Last || len(text) >= 156)
	}
	return true
}

// collect adds a part, from any try, to the response that is due.
func (c controller) collect(s *record.PfodSession, part pfod.Part) {
	op, index := c.Tx.Operations.Get(s.Operation), uint32(part.Number)-s.Reply
	if op == nil || index >= pfod.MaxResponseParts || s.Parts[index] != nil {
		c.Tx.EditMeta().Dropped.Duplicates++
		return
	}
	if s.Parts == nil {
		s.Parts = map[uint32]*record.PfodPart{}
	}
	s.Parts[index] = &record.PfodPart{Payload: part.Payload, Last: part.Last}
	if !op.Api.Done {
		op.Api.SmsReceived++
		c.Tx.Operations.Put(op)
	}
	var response []byte
	for i := range uint32(pfod.MaxResponseParts) {
		if s.Parts[i] == nil {
			return
		}
		response = append(response, s.Parts[i].Payload...)
		if s.Parts[i].Last {
			c.ops.FailOn(c.Tx, op, c.responded(op, s, string(response), i+1))
			return
		}
	}
	c.ops.FailOn(c.Tx, op, refusal.New(pb.Reason_REASON_TOO_LARGE, "the response has more than the %d bytes that pfod allows", pfod.MaxResponse))
}

// responded acts on a whole response of a number of parts.
func (c controller) responded(op *record.Operation, s *record.PfodSession, response string, parts uint32) error {
	key, _ := c.key()
	challenge, challenged := pfod.ParseChallenge(response)
	authentic, stage := true, s.Stage
	switch {
	case stage == record.PfodStage_PFOD_STAGE_HELLO:
		authentic = challenged
	case stage == record.PfodStage_PFOD_STAGE_PROOF:
		authentic = response == pfod.Hello
	case s.Challenge != nil:
		response, authentic = key.Verify(pfod.Challenge(s.Challenge), s.Counter, response)
	}
	s.Parts = nil
	if !authentic {
		// The resends go on, so a forged part costs the true response nothing but time.
		c.DropInsecure("a pfod response fails the password check; the device has another password, or none", int(parts))
		return nil
	}
	s.Command += 3
	s.Reply += parts
	s.Answered, s.Silent = true, 0
	if stage != record.PfodStage_PFOD_STAGE_UNSPECIFIED {
		s.Stage = record.PfodStage_PFOD_STAGE_UNSPECIFIED
		if challenged {
			s.Stage, s.Challenge = record.PfodStage_PFOD_STAGE_PROOF, challenge[:]
		}
		if op.Api.Done {
			return nil
		}
		operation.Note(c.Tx, op, pb.StepKind_STEP_KIND_ACKNOWLEDGED, "the device answered a step of the handshake")
		return c.sendNext(op, s)
	}
	s.Counter, s.Operation = s.Counter+1, 0
	return c.answered(op, s, response)
}

func (c controller) answered(op *record.Operation, s *record.PfodSession, response string) error {
	if err := pfod.CheckResponse(response); len(response) > pfod.MaxResponse {
		return refusal.New(pb.Reason_REASON_TOO_LARGE, "%v", err)
	} else if err != nil {
		return badResponse("%v", err)
	}
	var identity *pb.Identity
	if s.Challenge != nil {
		identity = &pb.Identity{Mode: "pfod"}
	}
	response = strings.ToValidUTF8(response, "\uFFFD")
	if op.Api.Done {
		c.Emit(&pb.Event{Kind: &pb.Event_LateResponse{LateResponse: &pb.LateResponse{
			OperationId: op.Api.Id, Tag: op.Api.Spec.Tag, PfodResponse: response, Identity: identity,
		}}})
		return nil
	}
	op.Api.PfodResponse, op.Api.Identity = response, identity
	c.ops.Finish(c.Tx, op, pb.OperationState_OPERATION_STATE_ANSWERED, pb.Reason_REASON_RESPONSE, "answered")
	return nil
}

// stray takes what a pfod device sends that is not pfod's. With a password it
// accepts nothing weaker.
func (c controller) stray(in inbox.Message) {
	if _, secured := c.key(); secured {
		c.DropInsecure("a pfod device with a password sent an SMS that is not a pfod message", in.Parts)
	} else {
		plain(c).arrived(in)
	}
}
