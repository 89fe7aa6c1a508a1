package cli

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type eventsCmd struct {
	NoFollow bool   `help:"Stop at the latest event, and do not wait for new ones."`
	After    *int64 `xor:"start" placeholder:"ID" help:"Start after the event with this id."`
	New      bool   `xor:"start" help:"Start after the latest event."`
	Consumer string `placeholder:"NAME" help:"A name under which the gateway remembers the last event printed. The next run with that name continues from there."`
	objectFlags
	listFlags
}

func (*eventsCmd) Help() string {
	return examples("lwm2m-sms events", `lwm2m-sms events --json --no-follow | jq 'select(.state == "failed")'`)
}

func (c *eventsCmd) Run(ctx context.Context, con *console) error {
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	if c.New {
		now, err := api.GetStatus(ctx, &pb.GetStatusRequest{})
		if err != nil {
			return err
		}
		c.After = &now.LastEventId
	}
	err = subscribe(ctx, con, api, &pb.SubscribeRequest{Consumer: c.Consumer, AfterId: c.After, NoFollow: c.NoFollow}, func(e *pb.Event) (bool, error) {
		err := cmp.Or(c.print(con, e), con.writeErr)
		if err == nil && c.Consumer != "" {
			_, err = api.Acknowledge(ctx, &pb.AcknowledgeRequest{Consumer: c.Consumer, EventId: e.Id})
		}
		return true, err
	})
	if ctx.Err() != nil && !c.NoFollow {
		return nil // Ctrl-C is how following ends
	}
	return err
}

func (c *eventsCmd) print(con *console, e *pb.Event) error {
	path, m := payload.InEvent(e)
	con.nameValues(path, m)
	r := flat.Event(e)
	if c.JSON {
		return con.printJSON(r)
	}
	body := rawBody(r)
	if con.terminal {
		r.Detail = inLocalZone(r.Detail)
		body = cmp.Or(readableBody(m), body)
	}
	con.printf("%d  %s  %s  %s %s", e.Id, when(e.Time), cmp.Or(e.Endpoint, e.Number, "-"), r.Type, summary(r, body))
	return nil
}

// subscribe hands events to each until it returns false or an error. After a
// restart of the server it resumes behind the last one.
func subscribe(ctx context.Context, con *console, api pb.GatewayServiceClient, from *pb.SubscribeRequest, each func(*pb.Event) (more bool, err error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	return acrossRestarts(ctx, con, func() error {
		stream, err := api.Subscribe(ctx, from)
		for more := true; more && err == nil; {
			var next *pb.SubscribeResponse
			if next, err = stream.Recv(); err == nil {
				from.AfterId = &next.Event.Id
				more, err = each(next.Event)
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
}
