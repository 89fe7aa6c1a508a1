// Package refusal is the error with which the engine turns a call down: a
// stable reason and a sentence. gRPC sends it as a status with an ErrorInfo.
package refusal

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Error is a refusal.
type Error struct {
	Reason   pb.Reason
	text     string
	metadata map[string]string
}

// maxText bounds a refusal that quotes its request. gRPC sends the text twice, in
// headers, of which many clients take only 8 KiB.
const maxText = 1500

// New returns a refusal.
func New(reason pb.Reason, format string, args ...any) error {
	text := fmt.Sprintf(format, args...)
	if len(text) > maxText {
		text = text[:maxText/2] + "..." + text[len(text)-maxText/2:]
	}
	return &Error{Reason: reason, text: strings.ToValidUTF8(text, "\uFFFD")}
}

// Invalid returns the refusal of a wrong argument.
func Invalid(format string, args ...any) error {
	return New(pb.Reason_REASON_INVALID_ARGUMENT, format, args...)
}

// NotFound returns the refusal of a call on something that does not exist.
func NotFound(format string, args ...any) error {
	return New(pb.Reason_REASON_NOT_FOUND, format, args...)
}

// AtIndex marks a refusal with the position in a list of the item that caused it.
func AtIndex(err error, index int) error {
	if e, ok := errors.AsType[*Error](err); ok {
		return &Error{Reason: e.Reason, text: e.text, metadata: map[string]string{"index": strconv.Itoa(index)}}
	}
	return err
}

// AtIndexes is AtIndex for an item that conflicts with an earlier one.
func AtIndexes(err error, index, other int) error {
	if e, ok := errors.AsType[*Error](err); ok {
		return &Error{Reason: e.Reason, text: e.text, metadata: map[string]string{"index": strconv.Itoa(index), "other_index": strconv.Itoa(other)}}
	}
	return err
}

// ReasonOf returns the reason of a refusal, and otherwise for any other error.
func ReasonOf(err error, otherwise pb.Reason) pb.Reason {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Reason
	}
	return otherwise
}

func (e *Error) Error() string { return e.text }

var statusCodes = map[pb.Reason]codes.Code{
	pb.Reason_REASON_INVALID_ARGUMENT:      codes.InvalidArgument,
	pb.Reason_REASON_TOO_LARGE:             codes.InvalidArgument,
	pb.Reason_REASON_NOT_FOUND:             codes.NotFound,
	pb.Reason_REASON_IDEMPOTENCY_MISMATCH:  codes.AlreadyExists,
	pb.Reason_REASON_NUMBER_IN_USE:         codes.AlreadyExists,
	pb.Reason_REASON_PORT_IN_USE:           codes.AlreadyExists,
	pb.Reason_REASON_IMPORT_ABORTED:        codes.Aborted,
	pb.Reason_REASON_QUEUE_FULL:            codes.ResourceExhausted,
	pb.Reason_REASON_BUDGET_SPENT:          codes.ResourceExhausted,
	pb.Reason_REASON_DESTINATION_FORBIDDEN: codes.PermissionDenied,
	pb.Reason_REASON_PORT_RESTRICTED:       codes.PermissionDenied,
	pb.Reason_REASON_SCOPE_FORBIDDEN:       codes.PermissionDenied,
	pb.Reason_REASON_STORE_UNAVAILABLE:     codes.Unavailable,
	pb.Reason_REASON_DRAINING:              codes.Unavailable,
	pb.Reason_REASON_UNAUTHENTICATED:       codes.Unauthenticated,
}

// GRPCStatus returns the status that gRPC sends for e.
func (e *Error) GRPCStatus() *status.Status {
	code, ok := statusCodes[e.Reason]
	if !ok {
		code = codes.FailedPrecondition
	}
	plain := status.New(code, e.text)
	detailed, err := plain.WithDetails(&errdetails.ErrorInfo{
		Domain:   "lwm2m-sms",
		Reason:   strings.TrimPrefix(e.Reason.String(), "REASON_"),
		Metadata: e.metadata,
	})
	if err != nil {
		return plain
	}
	return detailed
}
