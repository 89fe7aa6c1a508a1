package cli

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/term"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// A terminal's bar is drawn again more often than a log gets a line.
	barInterval, lineInterval = 250 * time.Millisecond, 2 * time.Second
	barWidth                  = 20
)

// followJob shows a job's progress, and returns it once it is done.
func (f *outputFlags) followJob(ctx context.Context, con *console, api pb.GatewayServiceClient, job *pb.Job) (*pb.Job, error) {
	goesOn := fmt.Sprintf("job %s goes on\n\"lwm2m-sms jobs wait %[1]s\" follows it, \"lwm2m-sms jobs show %[1]s --csv\" prints its results so far, "+
		"and \"lwm2m-sms jobs cancel %[1]s\" cancels it", job.Name)
	bar := progressBar{con: con, quiet: f.Quiet, inPlace: isTerminal(con.stderr)}
	defer bar.close()
	if !f.Quiet {
		con.progressf("job %s: %s for %s", job.Name, flat.Action(job.Spec.GetOperation()), plural(int(job.Counts.GetDevices()), "device"))
	}
	request := &pb.WaitJobRequest{Name: job.Name, Timeout: durationpb.New(lineInterval)}
	if bar.inPlace {
		request.Timeout = durationpb.New(barInterval)
	}
	for first := job; ; {
		bar.show(job)
		if job.Done {
			return job, nil
		}
		err := acrossRestarts(ctx, con, func() error {
			later, err := api.WaitJob(ctx, request)
			if err != nil {
				bar.close()
			}
			job = later.GetJob()
			return err
		})
		switch {
		case ctx.Err() != nil:
			return nil, exitError{exitInterrupted, fmt.Errorf("interrupted; %s", goesOn)}
		case status.Code(err) == codes.NotFound, err == nil && !proto.Equal(job.CreateTime, first.CreateTime):
			return nil, fmt.Errorf("the gateway came back with another store, which does not hold job %s", first.Name)
		case err != nil:
			return nil, fmt.Errorf("%w\nonce the gateway is back, %s", err, goesOn)
		}
	}
}

// progressBar draws a bar at a terminal, and elsewhere writes a line for each change.
type progressBar struct {
	con            *console
	quiet, inPlace bool
	// counts and detail are what was shown last.
	counts, detail string
	// width is that of the bar's line while the cursor is on it, and else 0.
	width int
}

func (b *progressBar) show(job *pb.Job) {
	if b.quiet {
		return
	}
	c := job.GetCounts()
	counts := fmt.Sprintf("%d waiting, %d under way, %s", c.GetWaiting(), c.GetInProgress(), outcomes(job))
	if job.Detail != b.detail && job.Detail != "" && !job.Done {
		b.close()
		b.con.progressf("%s %s", time.Now().Format(time.TimeOnly), join(": ", textIf(job.State == pb.JobState_JOB_STATE_STOPPED, "stopped"), job.Detail))
	}
	switch {
	case b.inPlace:
		b.draw(c, counts)
	case counts != b.counts:
		b.con.progressf("%s %s", time.Now().Format(time.TimeOnly), counts)
	}
	b.counts = counts
	b.detail = job.Detail
}

func (b *progressBar) draw(c *pb.JobCounts, counts string) {
	total := max(c.GetDevices(), 1)
	ended := max(c.GetDevices()-c.GetWaiting()-c.GetInProgress(), 0)
	filled := int(ended * barWidth / total)
	line := fmt.Sprintf("[%s%s] %3d%%  %s", strings.Repeat("#", filled), strings.Repeat("-", barWidth-filled), ended*100/total, counts)
	// A line that wraps cannot be drawn over.
	if width, _, err := term.GetSize(int(b.con.stderr.(*os.File).Fd())); err == nil && width > 1 {
		line = line[:min(len(line), width-1)]
	}
	fmt.Fprintf(b.con.stderr, "\r%-*s", b.width, line)
	b.width = len(line)
}

// close moves the cursor below the bar.
func (b *progressBar) close() {
	if b.width > 0 {
		fmt.Fprintln(b.con.stderr)
	}
	b.width = 0
}

// outcomes counts the devices that have ended. That the network took a trigger
// says little, so for triggers it keeps sent, delivered and heard apart.
func outcomes(job *pb.Job) string {
	c := job.GetCounts()
	good := fmt.Sprintf("%d succeeded", c.GetSucceeded())
	if isWake(job) {
		good = fmt.Sprintf("%d sent, %d delivered, %d heard from", c.GetSent(), c.GetDelivered(), c.GetHeard())
	}
	return join(", ", good, fmt.Sprintf("%d failed", c.GetFailed()),
		textIf(c.GetUnknown() > 0, fmt.Sprintf("%d unknown", c.GetUnknown())),
		textIf(c.GetCancelled() > 0, fmt.Sprintf("%d cancelled", c.GetCancelled())))
}
