package cli

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/lwm2m"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// dryRunDial is how long a dry run, which can do without a server, tries to reach one.
const dryRunDial = 5 * time.Second

// notCheckedError marks why a server has not judged an import.
type notCheckedError struct{ error }

// dryRun checks a source's devices as an import would, and prints them.
func (c *devicesImportCmd) dryRun(ctx context.Context, con *console, source deviceSource) error {
	err := c.checkOnServer(ctx, con, source)
	if why, ok := errors.AsType[notCheckedError](err); ok {
		cause, _, _ := strings.Cut(explain(why.error), "\n")
		con.progressf("checking without a gateway: %s", cause)
		con.progressf("a running gateway also checks national numbers, bearers, stored keys and the numbers of its other devices")
		err = checkWithoutServer(ctx, source)
	}
	if err != nil {
		return nothingImported(err)
	}
	out := bufio.NewWriter(con)
	err = eachEntry(ctx, source, func(e devicefile.Entry) error {
		devicefile.RemoveSecrets(e.Device)
		line, err := flat.JSON(plain(e.Device.ProtoReflect()))
		if err == nil {
			_, err = out.Write(append(line, '\n'))
		}
		return err
	})
	return cmp.Or(err, out.Flush())
}

func (c *devicesImportCmd) checkOnServer(ctx context.Context, con *console, source deviceSource) error {
	api, err := c.dialBriefly(ctx, con)
	if err != nil {
		return notCheckedError{err}
	}
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	call, err := checkImport(ctx, con, api, source, c.Merge)
	if code := status.Code(err); code == codes.Unimplemented || code == codes.PermissionDenied || code == codes.Unavailable {
		return notCheckedError{err}
	}
	if err != nil {
		return err
	}
	listResets(con, call.checked.Resets)
	con.progressf("the gateway would accept the file: %d new, %d %s", call.checked.Created, call.checked.Existing, c.fateOfExisting())
	return nil
}

// checkWithoutServer finds the faults that any server would refuse.
func checkWithoutServer(ctx context.Context, source deviceSource) error {
	endpoints, numbers := firstLines{}, firstLines{}
	return eachEntry(ctx, source, func(e devicefile.Entry) error {
		number, err := lwm2m.CheckWithoutGateway(e.Device)
		if err != nil {
			return source.At(e.Line, err)
		}
		if line, twice := endpoints.add(e.Device.Endpoint, e.Line); twice {
			return source.At(e.Line, alsoAtLine(fmt.Errorf("device %q: it is given twice", e.Device.Endpoint), line))
		}
		number = cmp.Or(number, e.Device.Number)
		if line, twice := numbers.add(number, e.Line); twice && number != "" {
			return source.At(e.Line, alsoAtLine(fmt.Errorf("device %q: the number %s is given twice", e.Device.Endpoint, number), line))
		}
		return nil
	})
}

// firstLines holds the line at which each of many texts first came. It keeps only their digests, to spare memory.
type firstLines map[[12]byte]int32

// add returns the earlier line of a text, if it has one.
func (f firstLines) add(text string, line int) (earlier int, twice bool) {
	digest := sha256.Sum256([]byte(text))
	key := [12]byte(digest[:])
	if first, ok := f[key]; ok {
		return int(first), true
	}
	f[key] = int32(line)
	return 0, false
}

// dialBriefly does not wait for a server to start.
func (c *devicesImportCmd) dialBriefly(ctx context.Context, con *console) (pb.GatewayServiceClient, error) {
	ctx, cancel := context.WithTimeout(ctx, dryRunDial)
	defer cancel()
	c.ConnectTimeout = 0
	return c.dial(ctx, con)
}
