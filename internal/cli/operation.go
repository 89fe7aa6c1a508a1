package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// outputFlags say how an operation is shown.
type outputFlags struct {
	JSON  bool `help:"Print the result as JSON, with all its details."`
	Quiet bool `short:"q" help:"Print no progress."`
}

// operationFlags belong to every command that submits an operation.
type operationFlags struct {
	Timeout time.Duration `placeholder:"DURATION" help:"Give up after this time, such as 90s, 10m or 2d. The default is the gateway's deadline, usually 24h."`
	NoWait  bool          `help:"Do not wait for the result. Print the operation's id, or the job's name."`
	Key     string        `name:"idempotency-key" placeholder:"TEXT" help:"A name for this command. If you repeat the command under the same name, nothing is sent again. A job takes this name."`
	Tag     string        `placeholder:"TEXT" help:"Any text of your own. The operation's events carry it."`
	outputFlags
	clientFlags
}

func (f *operationFlags) timeout() *durationpb.Duration {
	if f.Timeout == 0 {
		return nil
	}
	return durationpb.New(f.Timeout)
}

// run submits an operation, and unless told otherwise waits for its end and
// prints its result. It returns the operation as it was last seen.
func (f *operationFlags) run(ctx context.Context, con *console, api pb.GatewayServiceClient, spec *pb.OperationSpec) (*pb.Operation, error) {
	op, err := f.submit(ctx, con, api, spec)
	if err != nil || f.NoWait {
		return op, err
	}
	op, err = f.follow(ctx, con, api, op)
	if err != nil {
		return nil, err
	}
	return op, f.result(con, op)
}

func (f *operationFlags) submit(ctx context.Context, con *console, api pb.GatewayServiceClient, spec *pb.OperationSpec) (*pb.Operation, error) {
	spec.Timeout, spec.IdempotencyKey, spec.Tag = f.timeout(), f.Key, f.Tag
	submitted, err := api.Submit(ctx, &pb.SubmitRequest{Spec: spec})
	switch {
	case err != nil && (ctx.Err() != nil || connectionLost(err)):
		return nil, exitError{exitFailure, fmt.Errorf("%w\nthe operation may have been stored; see \"lwm2m-sms queue list --all\"", err)}
	case err != nil:
		return nil, err
	case f.NoWait && f.JSON:
		err = con.printJSON(flat.Operation(submitted.Operation))
	case f.NoWait:
		con.printf("%d", submitted.Operation.Id)
	}
	return submitted.Operation, err
}

// follow prints an operation's steps as they come, and returns it once it has ended.
func (f *outputFlags) follow(ctx context.Context, con *console, api pb.GatewayServiceClient, op *pb.Operation) (*pb.Operation, error) {
	goesOn := fmt.Sprintf("operation %d goes on; \"lwm2m-sms queue wait %[1]d\" follows it, and \"lwm2m-sms queue cancel %[1]d\" cancels it", op.Id)
	var shown *pb.Operation
	for {
		for _, step := range op.Steps {
			if !f.Quiet && step.Kind != pb.StepKind_STEP_KIND_ENDED && (shown == nil || step.Version > shown.Version) {
				con.progressf("%s %s", step.Time.AsTime().Local().Format(time.TimeOnly), inLocalZone(stepText(op, step)))
			}
		}
		shown = op
		if op.Done {
			return op, nil
		}
		err := acrossRestarts(ctx, con, func() error {
			changed, err := api.WaitOperation(ctx, &pb.WaitOperationRequest{Id: shown.Id, AfterVersion: &shown.Version})
			op = changed.GetOperation()
			return err
		})
		switch {
		case ctx.Err() != nil:
			return nil, exitError{exitInterrupted, fmt.Errorf("interrupted; %s", goesOn)}
		case status.Code(err) == codes.NotFound, err == nil && !proto.Equal(op.CreateTime, shown.CreateTime):
			return nil, fmt.Errorf("the gateway came back with another store, which does not hold operation %d", shown.Id)
		case err != nil:
			return nil, fmt.Errorf("%w\nonce the gateway is back, %s", err, goesOn)
		}
	}
}

func stepText(op *pb.Operation, step *pb.Step) string {
	kind := flat.Name(step.Kind)
	if step.Kind == pb.StepKind_STEP_KIND_QUEUED {
		return join(": ", fmt.Sprintf("queued as operation %d", op.Id), textIf(step.Detail != kind, step.Detail))
	}
	return withPrefix(kind, step.Detail)
}

// withPrefix puts a word before its detail, unless that starts with it.
func withPrefix(word, detail string) string {
	return join(": ", textIf(!strings.HasPrefix(detail, word), word), detail)
}

// result prints what an ended operation brought, and returns its failure.
func (f *outputFlags) result(con *console, op *pb.Operation) error {
	con.nameValues(op.Spec.GetRequest().GetPath(), op.Response)
	outcome := flat.Name(op.State)
	cost := fmt.Sprintf("(SMS: %d sent, %d received)", op.SmsSent, op.SmsReceived)
	var failure error
	switch class := int(op.Response.GetCode() >> 5); {
	case needlessWake(op.Spec, op.Reason) && !op.Automatic:
		if !f.Quiet {
			con.progressf("%s no trigger is needed; %s %s", time.Now().Format(time.TimeOnly), inLocalZone(op.Detail), cost)
		}
	case op.State != pb.OperationState_OPERATION_STATE_ANSWERED && op.State != pb.OperationState_OPERATION_STATE_SENT:
		failure = fmt.Errorf("operation %d ended as %s: %s [%s] %s%s", op.Id, outcome, inLocalZone(op.Detail), flat.Name(op.Reason), cost,
			textIf(op.MayHaveTakenEffect, "; it may have taken effect"))
	case class > 2:
		failure = exitError{class, fmt.Errorf("%s answered %s %s", cmp.Or(op.Endpoint, op.Number), codeText(op.Response.Code), cost)}
	case f.Quiet:
	case op.Response != nil:
		con.progressf("%s %s: %s", time.Now().Format(time.TimeOnly), outcome, join(" ", codeText(op.Response.Code), op.Response.LocationPath, cost))
	default:
		con.progressf("%s %s %s", time.Now().Format(time.TimeOnly), withPrefix(outcome, inLocalZone(op.Detail)), cost)
	}
	switch {
	case f.JSON:
		return cmp.Or(con.printJSON(flat.Operation(op)), failure)
	case op.Response != nil:
		con.printPayload(op.Response)
	case op.PfodResponse != "" && con.terminal:
		con.printLines(op.PfodResponse)
	case op.PfodResponse != "":
		fmt.Fprint(con, op.PfodResponse)
	}
	return failure
}

// printPayload writes a payload: readably on a terminal, else as it is.
func (c *console) printPayload(m *pb.CoapMessage) {
	format := -1
	if m.ContentFormat != nil {
		format = int(*m.ContentFormat)
	}
	switch {
	case !c.terminal:
		fmt.Fprintf(c, "%s", m.Payload)
	case len(m.Values) > 0:
		c.printLines(strings.Join(payload.Lines(m.Values, time.Local), "\n"))
	default:
		c.printLines(payload.Format(format, m.Payload))
	}
}

// printLines writes text that may have several lines, with all else escaped.
func (c *console) printLines(text string) {
	for line := range strings.Lines(text) {
		c.printf("%s", strings.TrimSuffix(line, "\n"))
	}
}
