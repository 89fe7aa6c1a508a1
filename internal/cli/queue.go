package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type queueCmd struct {
	List   queueListCmd   `cmd:"" default:"withargs" help:"List the operations that have not ended."`
	Wait   queueWaitCmd   `cmd:"" help:"Show an operation's steps, wait for its end, and print its result."`
	Cancel queueCancelCmd `cmd:"" help:"Cancel operations."`
}

func (*queueCmd) Help() string { return examples("lwm2m-sms queue list", "lwm2m-sms queue cancel 42") }

type queueListCmd struct {
	Device string `short:"d" placeholder:"ENDPOINT|NUMBER" help:"Only the operations for this device."`
	All    bool   `help:"Include the operations that have ended."`
	listFlags
}

func (*queueListCmd) Help() string { return examples("lwm2m-sms queue list --device meter-7 --all") }

func (c *queueListCmd) Run(ctx context.Context, con *console) error {
	return list(ctx, con, &c.listFlags, listing[*pb.Operation]{
		page: func(api pb.GatewayServiceClient, token string) ([]*pb.Operation, string, error) {
			r, err := api.ListOperations(ctx, &pb.ListOperationsRequest{Device: c.Device, IncludeDone: c.All, IncludeValues: c.JSON, PageSize: pageSize, PageToken: token})
			return r.GetOperations(), r.GetNextPageToken(), err
		},
		object:   func(op *pb.Operation) any { return flat.Operation(op) },
		headings: []string{"ID", "ACCEPTED", "DEVICE", "OPERATION", "STATE", "DETAIL"},
		row: func(op *pb.Operation) []string {
			r := flat.Operation(op)
			detail := cmp.Or(inLocalZone(r.Detail), r.Code)
			if op.TokenName != "" {
				detail += " (token " + op.TokenName + ")"
			}
			return []string{strconv.FormatInt(op.Id, 10), when(op.CreateTime), cmp.Or(op.Endpoint, op.Number), join(" ", r.Action, r.Path), r.State, detail}
		},
	})
}

type queueWaitCmd struct {
	ID string `arg:"" help:"The operation, or the name of a job."`
	outputFlags
	objectFlags
	clientFlags
}

func (*queueWaitCmd) Help() string {
	return examples("id=$(lwm2m-sms get --device meter-7 /3/0/9 --no-wait)", "lwm2m-sms queue wait $id")
}

func (c *queueWaitCmd) Run(ctx context.Context, con *console) error {
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	id, notID := strconv.ParseInt(c.ID, 10, 64) // no operation has the id that a failure gives
	found, err := api.GetOperation(ctx, &pb.GetOperationRequest{Id: id})
	// A job's name may be all digits too.
	if status.Code(err) == codes.NotFound {
		job, jobErr := api.GetJob(ctx, &pb.GetJobRequest{Name: c.ID})
		if jobErr == nil {
			return (&jobOutput{outputFlags: c.outputFlags}).finish(ctx, con, api, job.Job)
		}
		if batch, err := api.GetBatch(ctx, &pb.GetBatchRequest{Batch: c.ID}); err == nil {
			return c.waitForBatch(ctx, con, api, batch)
		}
		if notID != nil {
			return jobErr
		}
	}
	if err != nil {
		return err
	}
	op, err := c.follow(ctx, con, api, found.Operation)
	if err != nil {
		return err
	}
	return c.result(con, op)
}

// waitForBatch waits for a batch of store format 1, which is no job.
func (c *queueWaitCmd) waitForBatch(ctx context.Context, con *console, api pb.GatewayServiceClient, batch *pb.GetBatchResponse) (err error) {
	for batch.Queued+batch.Running > 0 {
		sleep(ctx, lineInterval)
		err = acrossRestarts(ctx, con, func() (err error) {
			batch, err = api.GetBatch(ctx, &pb.GetBatchRequest{Batch: c.ID})
			return err
		})
		if ctx.Err() != nil {
			return exitError{exitInterrupted, errors.New("interrupted; the triggers go on")}
		}
		if err != nil {
			return err
		}
	}
	if c.JSON {
		err = con.printJSON(map[string]int64{"queued": 0, "running": 0, "succeeded": batch.Succeeded, "failed": batch.Failed})
	} else {
		con.printf("%d of %s succeeded", batch.Succeeded, plural(int(batch.Succeeded+batch.Failed), "trigger"))
	}
	if batch.Failed > 0 {
		return fmt.Errorf(`%s failed; "lwm2m-sms queue list --all" gives the causes`, plural(int(batch.Failed), "trigger"))
	}
	return err
}

type queueCancelCmd struct {
	IDs     []int64  `arg:"" optional:"" name:"id" help:"The operations."`
	Devices []string `name:"device" short:"d" sep:"none" placeholder:"ENDPOINT|NUMBER" help:"Cancel all open operations of this device, and its turns in jobs."`
	Batch   string   `placeholder:"NAME" help:"Cancel all open operations of the job with this name."`
	clientFlags
}

func (*queueCancelCmd) Help() string {
	return examples("lwm2m-sms queue cancel 42 43", "lwm2m-sms queue cancel --device meter-7")
}

func (c *queueCancelCmd) Run(ctx context.Context, con *console) error {
	if (len(c.IDs) > 0) == (len(c.Devices) > 0 || c.Batch != "") || slices.Contains(c.Devices, "") {
		return usagef("give the operations' ids, or else --device or --batch")
	}
	switch {
	case len(c.IDs) > 0:
		return c.cancel(ctx, con, c.IDs)
	case len(c.Devices) == 0:
		return c.cancelBatch(ctx, con)
	}
	return forEach(ctx, con, &c.clientFlags, c.Devices, func(api pb.GatewayServiceClient, device string) error {
		ids, err := c.find(ctx, api, device)
		if err != nil {
			return err
		}
		return errors.Join(c.cancel(ctx, con, ids), c.cancelTurns(ctx, con, api, device))
	})
}

func (c *queueCancelCmd) cancel(ctx context.Context, con *console, ids []int64) error {
	return forEach(ctx, con, &c.clientFlags, ids, func(api pb.GatewayServiceClient, id int64) error {
		r, err := api.CancelOperation(ctx, &pb.CancelOperationRequest{Id: id})
		if err != nil {
			return err
		}
		if r.Operation.State == pb.OperationState_OPERATION_STATE_CANCELLED {
			con.printf("operation %d is cancelled%s", id, textIf(r.Operation.MayHaveTakenEffect, "; it had gone out, and may still take effect"))
		} else if len(c.IDs) > 0 {
			return fmt.Errorf("operation %d had already ended as %s", id, flat.Name(r.Operation.State))
		}
		return nil
	})
}

func (c *queueCancelCmd) cancelBatch(ctx context.Context, con *console) error {
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	if _, err := cancelJob(ctx, con, api, c.Batch); status.Code(err) != codes.NotFound {
		return err
	}
	// A batch of store format 1 is no job, but only its operations.
	if _, err := api.GetBatch(ctx, &pb.GetBatchRequest{Batch: c.Batch}); err != nil {
		return err
	}
	ids, err := c.find(ctx, api, "")
	if err != nil {
		return err
	}
	return c.cancel(ctx, con, ids)
}

// find returns the open operations of a device or of all, within --batch. The newest
// comes first, so that cancelling one operation does not give the next its turn.
func (c *queueCancelCmd) find(ctx context.Context, api pb.GatewayServiceClient, device string) (ids []int64, err error) {
	for request := (&pb.ListOperationsRequest{Device: device, PageSize: pageSize}); ; {
		page, err := api.ListOperations(ctx, request)
		if err != nil {
			return nil, err
		}
		for _, op := range page.Operations {
			if c.Batch == "" || op.Batch == c.Batch {
				ids = append(ids, op.Id)
			}
		}
		request.PageToken = page.NextPageToken
		if request.PageToken == "" {
			slices.Reverse(ids)
			return ids, nil
		}
	}
}

// cancelTurns takes a device out of the running jobs, within --batch. A job has no operation for it before its turn.
func (c *queueCancelCmd) cancelTurns(ctx context.Context, con *console, api pb.GatewayServiceClient, device string) error {
	for request := (&pb.ListJobsRequest{State: pb.JobState_JOB_STATE_RUNNING, PageSize: pageSize}); ; {
		page, err := api.ListJobs(ctx, request)
		if err != nil {
			return err
		}
		for _, job := range page.Jobs {
			if c.Batch != "" && job.Name != c.Batch {
				continue
			}
			r, err := api.CancelJob(ctx, &pb.CancelJobRequest{Name: job.Name, Device: device})
			if err != nil {
				return err
			}
			if r.DeviceCancelled {
				con.printf("job %s is cancelled for %s", job.Name, device)
			}
		}
		request.PageToken = page.NextPageToken
		if request.PageToken == "" {
			return nil
		}
	}
}
