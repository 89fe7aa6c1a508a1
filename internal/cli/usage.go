package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/sheet"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// usagePageSize is the API's limit.
const usagePageSize = 10_000

type usageCmd struct {
	List     usageListCmd     `cmd:"" default:"withargs" help:"Show SMS and their cost by month, bearer, label or device."`
	Lifetime usageLifetimeCmd `cmd:"" help:"Show or set the SMS that a SIM has used in its life."`
}

func (*usageCmd) Help() string {
	return examples("lwm2m-sms usage", "lwm2m-sms usage --by label:site --month 2026-11 --csv", "lwm2m-sms usage lifetime meter-7 --set 40")
}

type usageListCmd struct {
	By         string `placeholder:"GROUP" help:"Divide each month by bearer, device or label:KEY. A list by device or label shows only this month, unless you choose months."`
	Device     string `short:"d" placeholder:"ENDPOINT|NUMBER" help:"Only this device."`
	Month      string `placeholder:"YYYY-MM" xor:"first,last" help:"Only this UTC month."`
	FirstMonth string `placeholder:"YYYY-MM" xor:"first" help:"Start with this month."`
	LastMonth  string `placeholder:"YYYY-MM" xor:"last" help:"End with this month."`
	CSV        bool   `help:"Print CSV."`
	listFlags
}

func (*usageListCmd) Help() string {
	return examples("lwm2m-sms usage list --by bearer", "lwm2m-sms usage --by device --first-month 2026-01 --csv > usage.csv")
}

func (c *usageListCmd) request() (*pb.ListUsageRequest, error) {
	req := &pb.ListUsageRequest{Device: c.Device, FirstMonth: cmp.Or(c.Month, c.FirstMonth), LastMonth: cmp.Or(c.Month, c.LastMonth), PageSize: usagePageSize}
	switch key, byLabel := strings.CutPrefix(c.By, "label:"); {
	case c.CSV && c.JSON:
		return nil, usagef("give --csv or --json, not both")
	case byLabel && key != "":
		req.Group, req.Label = pb.UsageGroup_USAGE_GROUP_LABEL, key
	case c.By == "bearer":
		req.Group = pb.UsageGroup_USAGE_GROUP_BEARER
	case c.By != "" && c.By != "month" && c.By != "device":
		return nil, usagef("--by %q is none of month, bearer, device and label:KEY, as in label:site", c.By)
	case c.By == "device" || c.Device != "":
		req.Group = pb.UsageGroup_USAGE_GROUP_DEVICE
	}
	return req, nil
}

// usageColumns returns a row's headings and cells.
func usageColumns(req *pb.ListUsageRequest, u *pb.Usage) (headings, cells []string) {
	column := func(heading string, value any) {
		headings = append(headings, heading)
		cells = append(cells, fmt.Sprint(value))
	}
	column("month", u.Month)
	switch req.Group {
	case pb.UsageGroup_USAGE_GROUP_BEARER:
		column("bearer", u.Bearer)
	case pb.UsageGroup_USAGE_GROUP_LABEL:
		column(req.Label, u.LabelValue)
	case pb.UsageGroup_USAGE_GROUP_DEVICE:
		column("endpoint", u.Endpoint)
		column("number", u.Number)
	}
	column("sent", u.Sent)
	column("uncertain", u.Uncertain)
	column("received", u.Received)
	column("cost", u.Cost)
	column("currency", u.Currency)
	if req.Group == pb.UsageGroup_USAGE_GROUP_DEVICE {
		column("lifetime_used", u.GetLifetimeUsed())
	}
	return headings, cells
}

func (c *usageListCmd) Run(ctx context.Context, con *console) error {
	req, err := c.request()
	if err != nil {
		return err
	}
	l := listing[*pb.Usage]{
		page: func(api pb.GatewayServiceClient, token string) ([]*pb.Usage, string, error) {
			req.PageToken = token
			r, err := api.ListUsage(ctx, req)
			return r.GetUsage(), r.GetNextPageToken(), err
		},
		object: func(u *pb.Usage) any { return plain(u.ProtoReflect()) },
		row: func(u *pb.Usage) []string {
			_, cells := usageColumns(req, u)
			return cells
		},
	}
	l.headings, _ = usageColumns(req, &pb.Usage{})
	if c.CSV {
		return listAsCSV(ctx, con, &c.clientFlags, l)
	}
	for i, heading := range l.headings {
		l.headings[i] = strings.ToUpper(heading)
	}
	return list(ctx, con, &c.listFlags, l)
}

func listAsCSV[T any](ctx context.Context, con *console, f *clientFlags, l listing[T]) error {
	api, err := f.dial(ctx, con)
	if err != nil {
		return err
	}
	w := sheet.NewWriter(con)
	err = w.Write(l.headings...)
	for token, more := "", true; more && err == nil; more = token != "" {
		var items []T
		items, token, err = l.page(api, token)
		for _, item := range items {
			err = cmp.Or(err, w.Write(l.row(item)...))
		}
	}
	if err != nil {
		return err
	}
	return w.Flush()
}

type usageLifetimeCmd struct {
	Devices []string `arg:"" name:"device" help:"Endpoint names or numbers."`
	Set     *int64   `placeholder:"N" help:"Set the count of used SMS. Lower it after a top-up. A count below 0 allows more than budget_lifetime."`
	listFlags
}

func (*usageLifetimeCmd) Help() string {
	return examples("lwm2m-sms usage lifetime meter-7", "lwm2m-sms usage lifetime meter-7 meter-8 --set 0")
}

func (c *usageLifetimeCmd) Run(ctx context.Context, con *console) error {
	return forEach(ctx, con, &c.clientFlags, c.Devices, func(api pb.GatewayServiceClient, device string) error {
		u, err := c.call(ctx, api, device)
		if err != nil {
			return err
		}
		if c.JSON {
			return con.printJSON(plain(u.ProtoReflect()))
		}
		left := textIf(u.Limit > 0, fmt.Sprintf(", %d left of %d", max(u.Limit-u.Used, 0), u.Limit))
		con.printf("%s: %d SMS used%s", cmp.Or(u.Endpoint, u.Number), u.Used, left)
		return nil
	})
}

func (c *usageLifetimeCmd) call(ctx context.Context, api pb.GatewayServiceClient, device string) (*pb.LifetimeUsage, error) {
	if c.Set == nil {
		r, err := api.GetLifetimeUsage(ctx, &pb.GetLifetimeUsageRequest{Device: device})
		return r.GetUsage(), err
	}
	r, err := api.SetLifetimeUsage(ctx, &pb.SetLifetimeUsageRequest{Device: device, Used: c.Set})
	return r.GetUsage(), err
}

// printMonth adds this month to the table of the status.
func printMonth(t table, m *pb.MonthStatus) {
	if m == nil {
		return
	}
	t.namedValue("month "+m.Month, fmt.Sprintf("%d%s SMS", m.Used, textIf(m.Limit > 0, fmt.Sprintf(" of %d", m.Limit))))
	for _, u := range m.Bearers {
		t.namedValue("  by "+u.Bearer, join(", ", fmt.Sprintf("%d sent", u.Sent), textIf(u.Uncertain > 0, fmt.Sprintf("%d uncertain", u.Uncertain)),
			fmt.Sprintf("%d received", u.Received), textIf(u.Cost != "0.00", join(" ", "cost", u.Cost, u.Currency))))
	}
}
