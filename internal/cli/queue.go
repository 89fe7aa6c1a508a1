package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"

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
	Device string `short:"d" placeholder:"ENDPOINT|NUMBER" help:"Only those for one device."`
	All    bool   `help:"Include those that have ended."`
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
	ID int64 `arg:"" help:"The operation."`
	outputFlags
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
	found, err := api.GetOperation(ctx, &pb.GetOperationRequest{Id: c.ID})
	if err != nil {
		return err
	}
	op, err := c.follow(ctx, con, api, found.Operation)
	if err != nil {
		return err
	}
	return c.result(con, op)
}

type queueCancelCmd struct {
	IDs    []int64 `arg:"" optional:"" name:"id" help:"The operations."`
	Device string  `short:"d" placeholder:"ENDPOINT|NUMBER" help:"All that have not ended of one device."`
	Batch  string  `placeholder:"NAME" help:"All triggers that have not ended of one waking of a fleet."`
	clientFlags
}

func (*queueCancelCmd) Help() string {
	return examples("lwm2m-sms queue cancel 42 43", "lwm2m-sms queue cancel --device meter-7")
}

func (c *queueCancelCmd) Run(ctx context.Context, con *console) error {
	byID := len(c.IDs) > 0
	if byID == (c.Device != "" || c.Batch != "") {
		return usagef("give the operations' ids, or else --device or --batch")
	}
	if !byID {
		if err := c.find(ctx, con); err != nil {
			return err
		}
	}
	return forEach(ctx, con, &c.clientFlags, c.IDs, func(api pb.GatewayServiceClient, id int64) error {
		r, err := api.CancelOperation(ctx, &pb.CancelOperationRequest{Id: id})
		if err != nil {
			return err
		}
		if r.Operation.State == pb.OperationState_OPERATION_STATE_CANCELLED {
			con.printf("operation %d is cancelled%s", id, textIf(r.Operation.MayHaveTakenEffect, "; it had gone out, and may still take effect"))
		} else if byID {
			return fmt.Errorf("operation %d had already ended as %s", id, flat.Name(r.Operation.State))
		}
		return nil
	})
}

// find sets IDs from the filters, newest first, so that cancelling one
// operation does not give the next its turn.
func (c *queueCancelCmd) find(ctx context.Context, con *console) error {
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	for request := (&pb.ListOperationsRequest{Device: c.Device, PageSize: pageSize}); ; {
		page, err := api.ListOperations(ctx, request)
		if err != nil {
			return err
		}
		for _, op := range page.Operations {
			if c.Batch == "" || op.Batch == c.Batch {
				c.IDs = append(c.IDs, op.Id)
			}
		}
		request.PageToken = page.NextPageToken
		if request.PageToken == "" {
			slices.Reverse(c.IDs)
			return nil
		}
	}
}
