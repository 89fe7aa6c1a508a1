package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type observeCmd struct {
	Count uint `placeholder:"N" help:"End the observation after N notifications."`
	compositeFlags
}

func (*observeCmd) Help() string {
	return "Each value ends with a newline; for binary values use --json. The observation outlives this command, which takes one device.\n" +
		"Several paths, or paths after a URI, make an Observe-Composite, as for fetch.\n\n" +
		examples("lwm2m-sms observe --device meter-7 /3303/0/5700", "lwm2m-sms observe --device meter-7 /3303/0/5700 /3/0/9")
}

func (c *observeCmd) observeSpec(con *console) (*pb.OperationSpec, error) {
	if len(c.More) > 0 || c.Root != "" {
		return c.compositeSpec(con, pb.Code_CODE_FETCH)
	}
	return c.spec(con, pb.Code_CODE_GET)
}

func (c *observeCmd) Run(ctx context.Context, con *console) error {
	if len(c.Devices) > 1 {
		return usagef("observe takes one device")
	}
	c.takeDevice()
	spec, err := c.observeSpec(con)
	if err != nil {
		return err
	}
	spec.GetRequest().Observe = new(uint32(0))
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	if err := resolveDevice(ctx, api, spec); err != nil {
		return err
	}
	before, err := api.GetStatus(ctx, &pb.GetStatusRequest{})
	if err != nil {
		return err
	}
	op, err := c.run(ctx, con, api, spec)
	if err != nil || c.NoWait {
		return err
	}
	c.endLine(con, op.Response)
	if !op.Observing {
		return errors.New("the device answered, but no observation by SMS began")
	}

	seen, ended := uint(0), false
	err = subscribe(ctx, con, api, &pb.SubscribeRequest{AfterId: &before.LastEventId}, func(e *pb.Event) (bool, error) {
		n := e.GetNotification()
		if n.GetObservation().GetId() != op.Id {
			return true, nil
		}
		seen++
		ended = n.Last
		return !ended && seen != c.Count, c.print(con, e)
	})
	switch {
	case ctx.Err() != nil:
		return exitError{exitInterrupted, fmt.Errorf("interrupted; the observation goes on, and \"lwm2m-sms observations cancel %d\" cancels it", op.Id)}
	case err != nil:
		return err
	case ended:
		con.progressf("the device ended the observation")
		return nil
	}
	_, err = api.CancelObservation(ctx, &pb.CancelObservationRequest{Id: op.Id})
	return err
}

func (c *observeCmd) print(con *console, e *pb.Event) error {
	n := e.GetNotification()
	con.nameValues(payload.InEvent(e))
	if c.JSON {
		if err := con.printJSON(flat.Event(e)); err != nil {
			return err
		}
	} else if n.Reason == pb.Reason_REASON_UNSPECIFIED {
		con.printPayload(n.Message)
		c.endLine(con, n.Message)
	}
	if n.Reason != pb.Reason_REASON_UNSPECIFIED {
		return exitError{exitFailure, fmt.Errorf("the gateway ended the observation [%s]", flat.Name(n.Reason))}
	}
	if class := int(n.Message.GetCode() >> 5); class > 2 {
		return exitError{class, fmt.Errorf("the device ended the observation with %s", codeText(n.Message.Code))}
	}
	return con.writeErr
}

// endLine keeps one value in a pipe apart from the next.
func (c *observeCmd) endLine(con *console, m *pb.CoapMessage) {
	if !c.JSON && !con.terminal && !bytes.HasSuffix(m.GetPayload(), []byte("\n")) {
		fmt.Fprintln(con)
	}
}

type observationsCmd struct {
	List   observationsListCmd   `cmd:"" default:"withargs" help:"List the observations by SMS."`
	Cancel observationsCancelCmd `cmd:"" help:"End observations."`
}

func (*observationsCmd) Help() string { return examples("lwm2m-sms observations list") }

type observationsListCmd struct {
	Device string `short:"d" placeholder:"ENDPOINT|NUMBER" help:"Only the observations of this device."`
	listFlags
}

func (*observationsListCmd) Help() string {
	return examples("lwm2m-sms observations list --device meter-7")
}

func (c *observationsListCmd) Run(ctx context.Context, con *console) error {
	return list(ctx, con, &c.listFlags, listing[*pb.Observation]{
		page: func(api pb.GatewayServiceClient, token string) ([]*pb.Observation, string, error) {
			r, err := api.ListObservations(ctx, &pb.ListObservationsRequest{Device: c.Device, PageSize: pageSize, PageToken: token})
			return r.GetObservations(), r.GetNextPageToken(), err
		},
		object:   func(o *pb.Observation) any { return plain(o.ProtoReflect()) },
		headings: []string{"ID", "ENDPOINT", "NUMBER", "PATH", "LAST NOTIFIED"},
		row: func(o *pb.Observation) []string {
			return []string{strconv.FormatInt(o.Id, 10), o.Endpoint, o.Number, o.Path, when(o.NotifyTime)}
		},
	})
}

type observationsCancelCmd struct {
	IDs        []int64 `arg:"" name:"id" help:"The observations."`
	TellDevice bool    `help:"Send the device a cancellation now. Otherwise the gateway answers the device's next notification with a Reset."`
	clientFlags
}

func (*observationsCancelCmd) Help() string {
	return examples("lwm2m-sms observations cancel 42 --tell-device")
}

func (c *observationsCancelCmd) Run(ctx context.Context, con *console) error {
	return forEach(ctx, con, &c.clientFlags, c.IDs, func(api pb.GatewayServiceClient, id int64) error {
		r, err := api.CancelObservation(ctx, &pb.CancelObservationRequest{Id: id, TellDevice: c.TellDevice})
		if err == nil {
			con.printf("observation %d is cancelled%s", id, textIf(r.Operation != nil, fmt.Sprintf("; operation %d tells the device", r.Operation.GetId())))
		}
		return err
	})
}
