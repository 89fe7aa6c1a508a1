package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	"github.com/lwm2msms/lwm2m-sms/internal/format/sheet"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// jobOutput says how a job's results are shown.
type jobOutput struct {
	CSV bool `name:"csv" help:"Print a row of CSV for each device."`
	outputFlags
	objectFlags
}

// resultRow is one device of a job. Scripts rely on its names. The first seven are the columns of the CSV.
type resultRow struct {
	Endpoint string `json:"endpoint"`
	Number   string `json:"number"`
	State    string `json:"state"`
	Code     string `json:"code"`
	Value    string `json:"value"`
	Reason   string `json:"reason"`
	SMS      uint32 `json:"sms"`

	SMSReceived        uint32       `json:"sms_received"`
	Operation          int64        `json:"operation,omitempty"`
	Detail             string       `json:"detail,omitempty"`
	Delivery           string       `json:"delivery,omitempty"`
	MayHaveTakenEffect bool         `json:"may_have_taken_effect,omitempty"`
	ContentFormat      *uint32      `json:"content_format,omitempty"`
	PayloadHex         string       `json:"payload_hex,omitempty"`
	Values             []flat.Value `json:"values,omitempty"`
}

func rowOf(result *pb.JobResult) resultRow {
	answer := flat.Operation(&pb.Operation{Response: result.Response})
	return resultRow{
		Endpoint: result.Endpoint, Number: result.Number, State: flat.Name(result.State), Reason: flat.Name(result.Reason),
		Code: answer.Code, Value: payload.Cell(result.Response), SMS: result.SmsSent, SMSReceived: result.SmsReceived,
		Operation: result.OperationId, Detail: result.Detail, Delivery: flat.Name(result.Delivery), MayHaveTakenEffect: result.MayHaveTakenEffect,
		ContentFormat: answer.ContentFormat, PayloadHex: answer.PayloadHex, Values: answer.Values,
	}
}

// rowWriter prints devices as CSV, as JSON or as a table.
type rowWriter struct {
	// write takes a device, and its cells in a table.
	write func(row resultRow, cells ...string) error
	flush func() error
}

func (o *jobOutput) rows(con *console, headings ...string) rowWriter {
	switch {
	case o.CSV:
		return csvRows(con)
	case o.JSON:
		out := bufio.NewWriter(con)
		return rowWriter{flush: out.Flush, write: func(row resultRow, _ ...string) error {
			line, err := flat.JSON(row)
			if err == nil {
				_, err = out.Write(append(line, '\n'))
			}
			return err
		}}
	}
	t := con.table()
	t.row(headings...)
	return rowWriter{flush: t.flush, write: func(_ resultRow, cells ...string) error {
		t.row(cells...)
		return nil
	}}
}

func csvRows(con *console) rowWriter {
	w := sheet.NewWriter(con)
	_ = w.Write("endpoint", "number", "state", "code", "value", "reason", "sms") // Flush returns its error too
	return rowWriter{flush: w.Flush, write: func(r resultRow, _ ...string) error {
		if con.terminal {
			r.Value = payload.Escape(r.Value)
		}
		return w.Write(r.Endpoint, r.Number, r.State, r.Code, r.Value, r.Reason, strconv.Itoa(int(r.SMS)))
	}}
}

// eachResult calls visit with each of a job's results, in order.
func (o *jobOutput) eachResult(ctx context.Context, con *console, api pb.GatewayServiceClient, job *pb.Job, failedOnly bool, visit func(*pb.JobResult) error) error {
	for request := (&pb.ListJobResultsRequest{Name: job.Name, FailedOnly: failedOnly, PageSize: pageSize}); ; {
		var page *pb.ListJobResultsResponse
		err := acrossRestarts(ctx, con, func() (err error) {
			page, err = api.ListJobResults(ctx, request)
			return err
		})
		if err != nil {
			return err
		}
		for _, result := range page.Results {
			con.nameValues(job.Spec.GetOperation().GetRequest().GetPath(), result.Response)
			if err := visit(result); err != nil {
				return err
			}
		}
		request.PageToken = page.NextPageToken
		if request.PageToken == "" {
			return nil
		}
	}
}

func (o *jobOutput) printResults(ctx context.Context, con *console, api pb.GatewayServiceClient, job *pb.Job, failedOnly bool) error {
	rows := o.rows(con, "ENDPOINT", "NUMBER", "STATE", "CODE", "RESULT")
	err := o.eachResult(ctx, con, api, job, failedOnly, func(result *pb.JobResult) error {
		row := rowOf(result)
		words := row.Detail + textIf(row.MayHaveTakenEffect && changesDevices(job), "; it may have taken effect")
		if m := result.Response; m != nil {
			words = cmp.Or(payload.Summary(m.Values), row.Value, strings.TrimSpace(strings.TrimPrefix(codeText(m.Code), row.Code)))
		}
		return rows.write(row, row.Endpoint, row.Number, row.State, row.Code, words)
	})
	if err != nil {
		return err
	}
	return rows.flush()
}

// changesDevices reports whether it matters that a job's operation may have taken effect.
func changesDevices(job *pb.Job) bool {
	code := job.Spec.GetOperation().GetRequest().GetCode()
	return code != pb.Code_CODE_GET && code != pb.Code_CODE_FETCH
}

func isWake(job *pb.Job) bool { return job.Spec.GetOperation().GetWake() != nil }

// jobObject returns a job for --json, with its counts at the top level.
func jobObject(job *pb.Job) map[string]any {
	object := plain(job.GetCounts().ProtoReflect()).(map[string]any)
	maps.Copy(object, plain(job.ProtoReflect()).(map[string]any))
	delete(object, "counts")
	delete(object, "spec")
	object["operation"] = flat.Action(job.Spec.GetOperation())
	object["batch"] = job.Name // as in an operation
	return object
}

func (o *jobOutput) printAccepted(con *console, job *pb.Job) error {
	if o.JSON {
		return con.printJSON(jobObject(job))
	}
	con.printf("%s", job.Name)
	return nil
}

// printWakeObject prints a wake as one object: the counts as GetBatch has them, and the devices.
func (o *jobOutput) printWakeObject(ctx context.Context, con *console, api pb.GatewayServiceClient, job *pb.Job, needless int64) error {
	var rows []resultRow
	err := o.eachResult(ctx, con, api, job, false, func(result *pb.JobResult) error {
		rows = append(rows, rowOf(result))
		return nil
	})
	if err != nil {
		return err
	}
	object, c := jobObject(job), job.Counts
	maps.Copy(object, map[string]any{"queued": c.Waiting, "running": c.InProgress, "failed": c.Failed + c.Unknown + c.Cancelled - needless, "results": rows})
	return con.printJSON(object)
}

// finish follows a job to its end, prints its results, and fails unless every device succeeded.
func (o *jobOutput) finish(ctx context.Context, con *console, api pb.GatewayServiceClient, job *pb.Job) error {
	job, err := o.followJob(ctx, con, api, job)
	if err != nil {
		return err
	}
	needless, err := o.countNeedless(ctx, con, api, job)
	switch {
	case err != nil:
	case isWake(job) && o.JSON:
		err = o.printWakeObject(ctx, con, api, job, needless)
	case isWake(job) && !o.CSV:
		con.printf("%s: %s", plural(int(job.Counts.Devices), "trigger"), outcomes(job))
	default:
		err = o.printResults(ctx, con, api, job, false)
	}
	if err != nil {
		return fmt.Errorf("%w\n\"lwm2m-sms jobs show %s --csv\" prints the results again", err, job.Name)
	}
	c := job.Counts
	if !o.Quiet && !isWake(job) {
		con.progressf("job %s: %s (SMS: %d sent, %d received)", job.Name, outcomes(job), c.SmsSent, c.SmsReceived)
	}
	if !o.Quiet && isWake(job) && c.Succeeded > c.Heard && job.Spec.Operation.GetWake().Until != pb.Until_UNTIL_DELIVERED {
		con.progressf("note: the job did not wait to hear about %s; --until delivered or --until heard does", plural(int(c.Succeeded-c.Heard), "trigger"))
	}
	if !o.Quiet && needless > 0 {
		con.progressf("note: sleep cycles made %s needless, which is no failure; \"lwm2m-sms jobs show %s --results\" says why", plural(int(needless), "trigger"), job.Name)
	}
	return jobFailure(job, needless)
}

// countNeedless counts the triggers of a job that their devices' sleep cycles made needless. They are among the cancelled.
func (o *jobOutput) countNeedless(ctx context.Context, con *console, api pb.GatewayServiceClient, job *pb.Job) (n int64, err error) {
	if job.Counts.Cancelled == 0 || !isWake(job) {
		return 0, nil
	}
	err = o.eachResult(ctx, con, api, job, false, func(result *pb.JobResult) error {
		if needlessWake(job.Spec.Operation, result.Reason) {
			n++
		}
		return nil
	})
	return n, err
}

// jobFailure says what went wrong in a job that is done, and what can be done next.
func jobFailure(job *pb.Job, needless int64) error {
	c := job.Counts
	unsuccessful := c.Devices - c.Succeeded - needless
	if unsuccessful == 0 {
		return nil
	}
	stopped, retryable := job.State == pb.JobState_JOB_STATE_STOPPED, !job.CannotRetry
	lines := []string{fmt.Sprintf("%d of %s did not succeed", unsuccessful, plural(int(c.Devices), "device"))}
	if stopped {
		lines[0] += "; the job stopped, since " + job.Detail + textIf(retryable, " (--max-failures)")
	} else {
		lines[0] = join("; ", lines[0], textIf(job.State == pb.JobState_JOB_STATE_CANCELLED, "the job was cancelled"), job.Detail)
	}
	if c.Failed+c.Unknown > 0 {
		lines = append(lines, fmt.Sprintf(`"lwm2m-sms jobs show %s --failed" gives the causes`, job.Name)+
			textIf(retryable, fmt.Sprintf(`, and "lwm2m-sms jobs retry %s" tries again where that is safe`, job.Name)))
	}
	switch {
	case !retryable:
		lines = append(lines, "it cannot be retried; check the devices, and start a job under a new name for those that still need it")
	case stopped:
		lines = append(lines, "with --include-cancelled, the retry also takes the devices that had no turn")
	}
	return errors.New(strings.Join(lines, "\n"))
}
