package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// askAbove is the most devices of a job that starts without a question.
const askAbove = 100

// runJob runs an operation for many devices, and unless told otherwise waits for the end and prints the results.
func (f *operationFlags) runJob(ctx context.Context, con *console, many *jobFlags, named []string, op *pb.OperationSpec) error {
	output := jobOutput{outputFlags: f.outputFlags, CSV: many.CSV}
	if many.CSV && (f.JSON || f.NoWait) {
		return usagef("--csv goes with neither --json nor --no-wait; \"lwm2m-sms jobs wait NAME --csv\" prints the rows later")
	}
	op.Timeout = f.timeout()
	op.Tag = f.Tag
	request, err := many.request(con, named, op)
	if err != nil {
		return err
	}
	api, err := f.dial(ctx, con)
	if err != nil {
		return err
	}
	if many.DryRun {
		return request.dryRun(ctx, con, api, output)
	}
	if !many.Yes && con.canAsk() {
		if err := request.confirm(ctx, con, api); err != nil {
			return err
		}
	}
	created, err := api.CreateJob(ctx, &pb.CreateJobRequest{Spec: request.spec, Name: f.Key})
	switch {
	case err != nil && (ctx.Err() != nil || connectionLost(err)):
		return exitError{exitFailure, fmt.Errorf("%w\nthe job may have been stored; see \"lwm2m-sms jobs list\"", err)}
	case err != nil:
		return request.atLine(err, 0)
	}
	job := created.Job
	if repeats := len(request.spec.Devices) - int(job.Counts.Devices); repeats > 0 {
		con.progressf("note: skipping %s in the list; each device has one turn", plural(repeats, "repeat"))
	}
	if f.NoWait {
		return output.printAccepted(con, job)
	}
	return output.finish(ctx, con, api, job)
}

// planTotals sums up what a job would do.
type planTotals struct{ devices, sms, refused int }

func (t planTotals) String() string {
	return fmt.Sprintf("%s, %d SMS to send%s", plural(t.devices, "device"), t.sms, textIf(t.refused > 0, fmt.Sprintf(", and %d would fail at once", t.refused)))
}

// plan calls visit with what the job would do for each device.
func (r *jobRequest) plan(ctx context.Context, api pb.GatewayServiceClient, visit func(*pb.PlannedDevice) error) (totals planTotals, err error) {
	listed, seen := r.spec.Devices, map[string]bool{}
	request := &pb.PlanJobRequest{Spec: proto.CloneOf(r.spec), PageSize: pageSize}
	for offset, more := 0, true; more; {
		// A long list goes a page at a time, and not whole with each call.
		end := min(offset+pageSize, len(listed))
		request.Spec.Devices = listed[offset:end]
		page, err := api.PlanJob(ctx, request)
		if err != nil {
			return totals, r.atLine(err, offset)
		}
		for _, d := range page.Devices {
			if seen[d.Endpoint] {
				continue
			}
			if listed != nil {
				seen[d.Endpoint] = true
			}
			totals.devices++
			totals.sms += int(d.Sms)
			if d.Reason != pb.Reason_REASON_UNSPECIFIED {
				totals.refused++
			}
			if err := visit(d); err != nil {
				return totals, err
			}
		}
		offset = end
		request.PageToken = page.NextPageToken
		more = offset < len(listed) || request.PageToken != ""
	}
	if totals.devices == 0 {
		return totals, errors.New("no device matches")
	}
	return totals, nil
}

func (r *jobRequest) dryRun(ctx context.Context, con *console, api pb.GatewayServiceClient, output jobOutput) error {
	rows := output.rows(con, "ENDPOINT", "NUMBER", "SMS", "WOULD FAIL")
	totals, err := r.plan(ctx, api, func(d *pb.PlannedDevice) error {
		row := resultRow{Endpoint: d.Endpoint, Number: d.Number, State: "planned", Reason: flat.Name(d.Reason), SMS: d.Sms, Detail: d.Detail}
		return rows.write(row, d.Endpoint, d.Number, strconv.Itoa(int(d.Sms)), d.Detail)
	})
	if err != nil {
		return err
	}
	if err := rows.flush(); err != nil {
		return err
	}
	// Beside CSV or JSON, the sum would spoil the file.
	printf := con.printf
	if output.CSV || output.JSON {
		printf = con.progressf
	}
	printf("dry run of %s: %v; nothing was sent", flat.Action(r.spec.Operation), totals)
	warnOfBudget(ctx, con, api, totals.sms)
	return nil
}

// warnOfBudget tells if a job's SMS exceed what is left of the day's overall budget.
func warnOfBudget(ctx context.Context, con *console, api pb.GatewayServiceClient, sms int) {
	status, _ := api.GetStatus(ctx, &pb.GetStatusRequest{}) // without it there is only no warning
	for _, b := range status.GetBudgets() {
		if left := max(b.Limit-b.Used, 0); b.Prefix == "" && b.Limit > 0 && left < int64(sms) {
			con.progressf("warning: today's budget has %d SMS left (budget_total); the rest would wait for the next day's", left)
		}
	}
}

// confirm asks before a large job.
func (r *jobRequest) confirm(ctx context.Context, con *console, api pb.GatewayServiceClient) error {
	totals, err := r.plan(ctx, api, func(*pb.PlannedDevice) error { return nil })
	if err != nil || totals.devices <= askAbove {
		return err
	}
	warnOfBudget(ctx, con, api, totals.sms)
	if yes := con.ask(ctx, fmt.Sprintf("%s: %v. Start?", payload.Escape(flat.Action(r.spec.Operation)), totals)); !yes {
		return cmp.Or(ctx.Err(), errors.New("the job was not started, and nothing was sent"))
	}
	return nil
}
