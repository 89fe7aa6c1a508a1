package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// One request of an import has at most so many devices, and about so many bytes.
const (
	importChunk      = 500
	importChunkBytes = 256 << 10
)

// progressEvery is how often a long import tells how far it is.
const progressEvery = 5 * time.Second

// importCall is an import that the server has checked. It lasts until its context ends.
type importCall struct {
	stream  pb.GatewayService_ImportDevicesClient
	checked *pb.ImportDevicesResponse
}

// checkImport sends a source's devices to the server, and returns once they have passed its check.
func checkImport(ctx context.Context, con *console, api pb.GatewayServiceClient, source deviceSource, merge bool) (*importCall, error) {
	stream, err := api.ImportDevices(ctx)
	if err != nil {
		return nil, err
	}
	call := &importCall{stream: stream}
	sent := make(chan error, 1)
	go func() {
		err := call.send(ctx, source, merge)
		if err != nil {
			_ = stream.CloseSend() // it always returns nil
		}
		sent <- err
	}()
	call.checked, err = stream.Recv()
	if call.checked.GetState() == pb.ImportState_IMPORT_STATE_WAITING {
		con.progressf("waiting for another import to end")
		call.checked, err = stream.Recv()
	}
	// Send returns EOF when the server has ended the call, and Recv tells why.
	if sendErr := <-sent; sendErr != nil && !errors.Is(sendErr, io.EOF) {
		return nil, sendErr
	}
	if err != nil {
		return nil, placeRefusal(source, err)
	}
	return call, nil
}

func (c *importCall) send(ctx context.Context, source deviceSource, merge bool) error {
	req, size := &pb.ImportDevicesRequest{Merge: merge}, 0
	err := eachEntry(ctx, source, func(e devicefile.Entry) error {
		req.Devices = append(req.Devices, &pb.ImportedDevice{Device: e.Device, ClearFields: defaultsAmong(e.Device, e.Given)})
		size += proto.Size(e.Device)
		if len(req.Devices) < importChunk && size < importChunkBytes {
			return nil
		}
		full := req
		req, size = &pb.ImportDevicesRequest{Merge: merge}, 0
		return c.stream.Send(full)
	})
	if err != nil {
		return err
	}
	req.Step = pb.ImportStep_IMPORT_STEP_CHECK
	return c.stream.Send(req)
}

// placeRefusal adds to a refusal the lines of the devices that it names by their index.
func placeRefusal(source deviceSource, refusal error) error {
	info := errorInfo(refusal).GetMetadata()
	if info["index"] == "" {
		return refusal
	}
	index := 0
	for entry, err := range source.Devices() {
		switch at := strconv.Itoa(index); {
		case err != nil:
		case at == info["other_index"]:
			refusal = alsoAtLine(refusal, entry.Line)
		case at == info["index"]:
			return source.At(entry.Line, refusal)
		}
		index++
	}
	return refusal
}

func alsoAtLine(err error, line int) error { return fmt.Errorf("%w (already at line %d)", err, line) }

// commit returns once every device has its settings. Its error says what has become of the import.
func (c *importCall) commit(con *console) error {
	// If the call has ended, Recv tells why.
	_ = c.stream.Send(&pb.ImportDevicesRequest{Step: pb.ImportStep_IMPORT_STEP_COMMIT})
	committed, told := false, time.Now()
	for {
		r, err := c.stream.Recv()
		switch {
		case r.GetState() == pb.ImportState_IMPORT_STATE_DONE:
			return nil
		case err != nil && committed:
			return fmt.Errorf("%w\nthe gateway has all the devices, and finishes the import by itself, also after a restart", err)
		case plugin.ReasonOf(err) == pb.Reason_REASON_IMPORT_ABORTED:
			return nothingImported(err)
		case err != nil:
			return fmt.Errorf("%w\nthe gateway has taken either all the devices or none; it is safe to import them again", err)
		case time.Since(told) >= progressEvery:
			con.progressf("applied %d of %d devices", r.Applied, r.Created+r.Existing)
			told = time.Now()
		}
		committed = true
	}
}
