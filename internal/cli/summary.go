package cli

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// codeText returns a response code as in "4.04 not found".
func codeText(code pb.Code) string {
	_, named := pb.Code_name[int32(code)]
	return join(" ", coapmsg.CodeString(codes.Code(code)), textIf(named, strings.ReplaceAll(flat.Name(code), "_", " ")))
}

// rawBody returns what a record carries, as quoted text or in hex.
func rawBody(r *flat.Record) string {
	switch {
	case r.Text != nil:
		return strconv.Quote(*r.Text)
	case r.Payload != "":
		return strconv.Quote(r.Payload)
	}
	return cmp.Or(r.PayloadHex, r.DataHex)
}

// readableBody returns a message's values, or its binary body decoded, on one line. For any other it returns "".
func readableBody(m *pb.CoapMessage) string {
	if len(m.GetValues()) > 0 {
		return payload.Line(m.Values, time.Local)
	}
	if m.GetContentFormat() == 0 || coapmsg.Text(m) != "" {
		return ""
	}
	var lines []string
	for line := range strings.Lines(payload.Format(int(m.GetContentFormat()), m.Payload)) {
		lines = append(lines, strings.TrimSpace(line))
	}
	return strings.Join(lines, "; ")
}

// summary says in one line what a record holds beyond its time, type and device.
func summary(r *flat.Record, body string) string {
	id, port := cmp.Or(r.Operation, r.Observation), ""
	if r.Port != nil {
		port = fmt.Sprintf("to port %d", *r.Port)
	}
	what := join(" ", textIf(id != 0, strconv.FormatInt(id, 10)), r.Action, r.Path, r.Change, r.Notice, r.Bearer, port)
	outcome := join(" ", r.State, textIf(r.Reason != "" && r.Code == "", "("+r.Reason+")"), r.Code, body, textIf(r.Last, "(the last)"))
	return join(": ", what, outcome, textIf(r.Code == "", r.Detail))
}
