package cli

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/format/objects"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// objectFlags give one command definitions that go before the gateway's.
type objectFlags struct {
	Objects objectFolder `placeholder:"DIR" help:"A folder of object definitions in OMA's XML, for this command only. To give them to the gateway, use serve --objects."`
}

// objectFolder is the path of a folder of definitions.
type objectFolder string

// AfterApply is called by the parser if the flag is given, so that a fault in a file shows before an SMS is sent.
func (f objectFolder) AfterApply(con *console) error {
	catalog, notes, err := objects.Load(string(f))
	if err != nil {
		return fmt.Errorf("--objects: %w", err)
	}
	for _, note := range notes {
		con.progressf("note: %s", note)
	}
	con.objects = catalog
	return nil
}

// nameValues reads the response to a request for a path by the command's own
// definitions. The gateway's reading stays where those say nothing.
func (c *console) nameValues(path string, m *pb.CoapMessage) {
	if m == nil || c.objects == nil && len(m.Values) > 0 {
		return
	}
	own := payload.Values(c.objects, path, m)
	if len(own) != len(m.Values) && len(own) > 0 {
		m.Values = own
		return
	}
	for i, v := range own {
		if v.Name != "" {
			m.Values[i] = v
		}
	}
}

// encodeValue turns --value into --hex and --content-format.
func (c *putCmd) encodeValue(ctx context.Context, con *console) error {
	if c.Value == nil {
		return nil
	}
	req := &pb.EncodeValueRequest{Path: pathIn(c.Target), Value: *c.Value}
	if err := choose(&req.ContentFormat, "--content-format", c.ContentFormat, contentFormat); err != nil {
		return err
	}
	body, err := c.encode(ctx, con, req)
	if err != nil {
		return err
	}
	c.Hex = new(hex.EncodeToString(body.Payload))
	if c.ContentFormat == "" {
		c.ContentFormat = fmt.Sprint(body.ContentFormat)
	}
	return nil
}

func (c *putCmd) encode(ctx context.Context, con *console, req *pb.EncodeValueRequest) (*pb.EncodeValueResponse, error) {
	if con.objects != nil {
		body, err := payload.Encode(con.objects, req)
		if err == nil {
			return body, nil
		}
		if !errors.Is(err, payload.ErrNoDefinition) {
			return nil, usagef("--value: %w", err)
		}
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return nil, err
	}
	body, err := api.EncodeValue(ctx, req)
	switch status.Code(err) {
	case codes.InvalidArgument:
		return nil, usagef("--value: %s", explain(err))
	case codes.Unimplemented:
		return nil, errors.New("--value needs a newer gateway; upgrade it, or give --payload")
	}
	return body, err
}

// pathIn returns the path of a URI, or a path without its query.
func pathIn(target string) string {
	target, _, _ = strings.Cut(target, "?")
	if _, rest, isURI := strings.Cut(target, "://"); isURI {
		_, path, _ := strings.Cut(rest, "/")
		return "/" + path
	}
	return target
}
