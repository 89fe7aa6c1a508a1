package web

import (
	"fmt"
	"html/template"
	"strconv"
	"strings"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// functions put the API's values into words for the templates.
var functions = template.FuncMap{
	// text shows control characters and direction overrides for what they are.
	"text": payload.Escape,
	"name": flat.Name, "health": flat.Health, "action": flat.Action, "paths": flat.ObjectPaths, "values": payload.Summary, "duration": textfile.FormatDuration,
	"count": count, "ago": ago, "join": strings.Join, "presence": flat.Presence, "security": security, "outcome": outcome, "jobOutcome": jobOutcome,
	"words":   func(e protoreflect.Enum) string { return strings.ReplaceAll(flat.Name(e), "_", " ") },
	"clock":   func(t *timestamppb.Timestamp) string { return t.AsTime().Format("Jan 2 15:04:05") },
	"at":      func(v float64) string { return strconv.FormatFloat(v, 'f', 1, 64) },
	"endTime": endTime,
	"ended":   func(c *pb.JobCounts) int64 { return c.GetDevices() - c.GetWaiting() - c.GetInProgress() },
	"plural":  func(n int64, noun string) string { return noun + strings.Repeat("s", int(oneIf(n != 1))) },
}

// endTime returns when an operation ended. One whose record was damaged may have no steps.
func endTime(op *pb.Operation) *timestamppb.Timestamp {
	if len(op.Steps) == 0 {
		return op.CreateTime
	}
	return op.Steps[len(op.Steps)-1].Time
}

// pill is a state in a word, with the class that colours it.
type pill struct{ Text, Class string }

// outcome returns the state of an operation or of a job's device. An answer with an error code is not green.
func outcome(state pb.OperationState, response *pb.CoapMessage) pill {
	switch code := codes.Code(response.GetCode()); {
	case response != nil && !coapmsg.IsSuccess(code):
		return pill{flat.Name(state), "warn"}
	case state == pb.OperationState_OPERATION_STATE_ANSWERED, state == pb.OperationState_OPERATION_STATE_SENT:
		return pill{flat.Name(state), "good"}
	case state < pb.OperationState_OPERATION_STATE_ANSWERED:
		return pill{flat.Name(state), "busy"}
	case state == pb.OperationState_OPERATION_STATE_CANCELLED:
		return pill{flat.Name(state), ""}
	}
	return pill{flat.Name(state), "bad"}
}

func jobOutcome(job *pb.Job) pill {
	switch state := job.State; {
	case state == pb.JobState_JOB_STATE_RUNNING:
		return pill{flat.Name(state), "busy"}
	case state == pb.JobState_JOB_STATE_STOPPED:
		return pill{flat.Name(state), "bad"}
	case state == pb.JobState_JOB_STATE_CANCELLED:
		return pill{flat.Name(state), ""}
	case job.Counts.GetFailed()+job.Counts.GetUnknown() > 0:
		return pill{"finished with failures", "warn"}
	}
	return pill{flat.Name(job.State), "good"}
}

// count writes a number that is not negative in groups of three digits.
func count(n int64) string {
	if n < 1000 {
		return strconv.FormatInt(n, 10)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}

func ago(t *timestamppb.Timestamp) string {
	if t == nil {
		return "never"
	}
	switch d := max(0, time.Since(t.AsTime())); {
	case d < 2*time.Minute:
		return fmt.Sprintf("%d s ago", d/time.Second)
	case d < 2*time.Hour:
		return fmt.Sprintf("%d min ago", d/time.Minute)
	case d < 2*day:
		return fmt.Sprintf("%d h ago", d/time.Hour)
	default:
		return fmt.Sprintf("%d days ago", d/day)
	}
}

func security(d *pb.Device) string {
	switch d.Security.GetMode().(type) {
	case *pb.Security_Dtls:
		return "DTLS"
	case *pb.Security_Oscore:
		return "OSCORE"
	case *pb.Security_SecuredPacket:
		return "Secured Packet"
	case *pb.Security_Pfod:
		return "pfod"
	}
	return "none"
}
