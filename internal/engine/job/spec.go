package job

import (
	"cmp"
	"crypto/rand"
	"regexp"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// Triggers go more slowly, since each makes its device connect to the server.
	defaultRate, defaultTriggerRate = 100, 10
	leastRate                       = 0.001

	defaultCap, largestCap = 100, 10_000

	defaultFailurePercent = 50
	// leastFailures keeps the first few devices from deciding a share.
	leastFailures = 10
)

var validName = regexp.MustCompile(`^[\w.:-]{1,64}$`)

// Name checks the name that a caller gave, or makes one up.
func Name(given string) (string, error) {
	name := cmp.Or(given, rand.Text()[:12])
	if !validName.MatchString(name) {
		return "", refusal.Invalid("the name %q is not made of up to 64 letters, digits and ._:-", name)
	}
	return name, nil
}

// Normalize checks what a spec adds to its operation, and returns the spec as a job stores it.
func Normalize(given *pb.JobSpec) (*pb.JobSpec, error) {
	op := given.GetOperation()
	switch {
	case op.GetRequest() == nil && op.GetWake() == nil:
		return nil, refusal.Invalid("a job needs an operation with a request or a wake")
	case op.Target != nil || op.IdempotencyKey != "":
		return nil, refusal.Invalid("a job's operation takes no endpoint, address or idempotency_key; the job has devices and a name")
	case (len(given.Devices) == 0) == (given.Filter == nil):
		return nil, refusal.Invalid("give either devices or a filter")
	case given.Rate != 0 && !(given.Rate >= leastRate):
		return nil, refusal.Invalid("rate is %v; %v a second is the least", given.Rate, leastRate)
	case given.GetMaxInProgress() > largestCap:
		return nil, refusal.Invalid("max_in_progress is %d; %d is the most, and 0 is no cap", given.GetMaxInProgress(), largestCap)
	case given.GetMaxFailurePercent() > 100:
		return nil, refusal.Invalid("max_failure_percent is %d; 100 is the most", given.GetMaxFailurePercent())
	}
	if given.Window != nil {
		if _, err := readWindow(given.Window); err != nil {
			return nil, refusal.Invalid("window: %v", err)
		}
	}
	rate, places, percent := float64(defaultRate), uint32(defaultCap), uint32(defaultFailurePercent)
	if op.GetWake() != nil {
		rate = defaultTriggerRate
		places = 0
	}
	if op.GetWake() != nil || given.MaxFailures != nil {
		percent = 100
	}
	return &pb.JobSpec{
		Operation: op, Filter: given.Filter, Window: given.Window, MaxFailures: given.MaxFailures,
		Rate:              cmp.Or(given.Rate, rate),
		MaxInProgress:     cmp.Or(given.MaxInProgress, &places),
		MaxFailurePercent: cmp.Or(given.MaxFailurePercent, &percent),
	}, nil
}

// OperationFor returns a job's operation for one device.
func OperationFor(spec *pb.JobSpec, endpoint string) *pb.OperationSpec {
	op := proto.CloneOf(spec.Operation)
	op.Target = &pb.OperationSpec_Endpoint{Endpoint: endpoint}
	return op
}

// Plan says what a job would do for one device, and changes nothing.
func (r *Runner) Plan(tx *store.Tx, spec *pb.JobSpec, d *record.Device) *pb.PlannedDevice {
	planned := &pb.PlannedDevice{Endpoint: d.Api.Endpoint, Number: d.Api.Number}
	cost, err := r.operations.Cost(tx, OperationFor(spec, d.Api.Endpoint))
	if err != nil {
		planned.Reason = refusal.ReasonOf(err, pb.Reason_REASON_SECURITY_FAILED)
		planned.Detail = err.Error()
	} else {
		planned.Sms = uint32(cost)
	}
	return planned
}
