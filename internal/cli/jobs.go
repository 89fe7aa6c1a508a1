package cli

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type jobsCmd struct {
	List   jobsListCmd   `cmd:"" default:"withargs" help:"List the jobs, newest first."`
	Show   jobsShowCmd   `cmd:"" help:"Show a job's progress, or its results so far."`
	Wait   jobsWaitCmd   `cmd:"" help:"Follow a job to its end, and print its results."`
	Cancel jobsCancelCmd `cmd:"" help:"Cancel jobs."`
	Retry  jobsRetryCmd  `cmd:"" help:"Try the failed devices again, where that is safe."`
}

func (*jobsCmd) Help() string {
	return "A job is a get, put, post, delete, fetch, ipatch or wake for many devices.\n\n" +
		examples("job=$(lwm2m-sms get --all /3/0/9 --no-wait)", "lwm2m-sms jobs wait $job --csv > battery.csv")
}

type jobsListCmd struct{ listFlags }

func (*jobsListCmd) Help() string { return examples("lwm2m-sms jobs list --json") }

func (c *jobsListCmd) Run(ctx context.Context, con *console) error {
	return list(ctx, con, &c.listFlags, listing[*pb.Job]{
		page: func(api pb.GatewayServiceClient, token string) ([]*pb.Job, string, error) {
			r, err := api.ListJobs(ctx, &pb.ListJobsRequest{PageSize: pageSize, PageToken: token})
			return r.GetJobs(), r.GetNextPageToken(), err
		},
		object:   func(job *pb.Job) any { return jobObject(job) },
		headings: []string{"NAME", "ACCEPTED", "OPERATION", "STATE", "DEVICES", "OUTCOMES"},
		row: func(job *pb.Job) []string {
			return []string{
				job.Name, when(job.CreateTime), flat.Action(job.Spec.Operation), flat.Name(job.State),
				strconv.FormatInt(job.Counts.Devices, 10), outcomes(job),
			}
		},
	})
}

// oneJob is what the commands share that print one job's results.
type oneJob struct {
	Name string `arg:"" help:"The job."`
	jobOutput
	clientFlags
}

func (c *oneJob) find(ctx context.Context, con *console) (pb.GatewayServiceClient, *pb.Job, error) {
	if c.CSV && c.JSON {
		return nil, nil, usagef("give --csv or --json, but not both")
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return nil, nil, err
	}
	found, err := api.GetJob(ctx, &pb.GetJobRequest{Name: c.Name})
	return api, found.GetJob(), err
}

type jobsShowCmd struct {
	Results bool `help:"Print each device's result in place of the job's counts. --csv implies this."`
	Failed  bool `help:"Print only the devices that failed, or whose outcome is unknown."`
	oneJob
}

func (*jobsShowCmd) Help() string {
	return examples("lwm2m-sms jobs show battery", "lwm2m-sms jobs show battery --failed --csv > failed.csv")
}

func (c *jobsShowCmd) Run(ctx context.Context, con *console) error {
	api, job, err := c.find(ctx, con)
	switch {
	case err != nil:
		return err
	case c.Results || c.Failed || c.CSV:
		return c.printResults(ctx, con, api, job, c.Failed)
	case c.JSON:
		return con.printJSON(jobObject(job))
	}
	spec, counts, t := job.Spec, job.Counts, con.table()
	t.namedValue("job", job.Name)
	t.namedValue("operation", flat.Action(spec.Operation))
	t.namedValue("state", join(": ", flat.Name(job.State), job.Detail))
	t.namedValue("devices", fmt.Sprintf("%d: %d waiting, %d under way%s, %s", counts.Devices, counts.Waiting, counts.InProgress,
		textIf(counts.Away > 0, fmt.Sprintf(" (%d away)", counts.Away)), outcomes(job)))
	t.namedValue("SMS", fmt.Sprintf("%d sent, %d received", counts.SmsSent, counts.SmsReceived))
	t.namedValue("pace", fmt.Sprintf("%g a second%s", spec.Rate, textIf(spec.GetMaxInProgress() > 0, fmt.Sprintf(", at most %d in progress", spec.GetMaxInProgress()))))
	t.namedValue("window", textIf(spec.Window != nil, join(" ", spec.Window.GetStart()+"-"+spec.Window.GetEnd(), cmp.Or(spec.Window.GetTimeZone(), "UTC"))))
	t.namedValue("stops", join(", or ",
		textIf(spec.MaxFailures != nil, fmt.Sprintf("when more than %d fail", spec.GetMaxFailures())),
		textIf(spec.GetMaxFailurePercent() < 100, fmt.Sprintf("when more than %d%% fail", spec.GetMaxFailurePercent()))))
	t.namedValue("accepted", when(job.CreateTime))
	t.namedValue("done", when(job.EndTime))
	t.namedValue("token", job.TokenName)
	return t.flush()
}

type jobsWaitCmd struct{ oneJob }

func (*jobsWaitCmd) Help() string { return examples("lwm2m-sms jobs wait battery --csv > battery.csv") }

func (c *jobsWaitCmd) Run(ctx context.Context, con *console) error {
	api, job, err := c.find(ctx, con)
	if err != nil {
		return err
	}
	return c.finish(ctx, con, api, job)
}

type jobsCancelCmd struct {
	Names []string `arg:"" name:"name" sep:"none" help:"The jobs."`
	clientFlags
}

func (*jobsCancelCmd) Help() string { return examples("lwm2m-sms jobs cancel battery") }

func (c *jobsCancelCmd) Run(ctx context.Context, con *console) error {
	return forEach(ctx, con, &c.clientFlags, c.Names, func(api pb.GatewayServiceClient, name string) error {
		job, err := cancelJob(ctx, con, api, name)
		if err == nil && job.State != pb.JobState_JOB_STATE_CANCELLED {
			return fmt.Errorf("job %s had already %s", name, flat.Name(job.State))
		}
		return err
	})
}

// cancelJob cancels a job, and says so unless it was done.
func cancelJob(ctx context.Context, con *console, api pb.GatewayServiceClient, name string) (*pb.Job, error) {
	r, err := api.CancelJob(ctx, &pb.CancelJobRequest{Name: name})
	if err != nil || r.Job.State != pb.JobState_JOB_STATE_CANCELLED {
		return r.GetJob(), err
	}
	c := r.Job.Counts
	con.printf("job %s is cancelled: %s%s%s", name, outcomes(r.Job),
		textIf(!r.Job.Done, fmt.Sprintf(", %d being cancelled", c.Waiting+c.InProgress)),
		textIf(c.MayHaveTakenEffect > 0 && changesDevices(r.Job), fmt.Sprintf("; %d had gone out without an answer, and may still take effect", c.MayHaveTakenEffect)))
	return r.Job, nil
}

type jobsRetryCmd struct {
	IncludeCancelled bool `help:"Also retry the devices that were cancelled, or that had no turn before the job stopped."`
	NoWait           bool `help:"Print the job's name once the retry is stored, and return."`
	oneJob
}

func (*jobsRetryCmd) Help() string {
	return "The devices stay in the same job, so its results are those of all tries together.\n" +
		"A POST that a device may have carried out is not sent again.\n\n" + examples("lwm2m-sms jobs retry battery --csv > battery.csv")
}

func (c *jobsRetryCmd) Run(ctx context.Context, con *console) error {
	api, _, err := c.find(ctx, con)
	if err != nil {
		return err
	}
	r, err := api.RetryJob(ctx, &pb.RetryJobRequest{Name: c.Name, IncludeCancelled: c.IncludeCancelled})
	if err != nil {
		return err
	}
	if !c.Quiet {
		con.progressf("retrying %s", plural(int(r.Retried), "device"))
	}
	if r.Unsafe > 0 {
		con.progressf("note: skipping %s that may have carried the request out already", plural(int(r.Unsafe), "device"))
	}
	if c.NoWait {
		return c.printAccepted(con, r.Job)
	}
	return c.finish(ctx, con, api, r.Job)
}
