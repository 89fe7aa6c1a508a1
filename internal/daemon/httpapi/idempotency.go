package httpapi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"unicode/utf8"

	"google.golang.org/grpc"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// idempotencyKey reads the header Idempotency-Key, with or without quotes around it.
func idempotencyKey(h http.Header) (string, error) {
	key := h.Get("Idempotency-Key")
	if len(h.Values("Idempotency-Key")) > 1 || !utf8.ValidString(key) {
		return "", refusal.Invalid("Idempotency-Key is given twice, or is not UTF-8")
	}
	return strings.Trim(key, `"`), nil
}

type keyInContext struct{}

func withKey(ctx context.Context, key string) context.Context {
	return context.WithValue(ctx, keyInContext{}, key)
}

// keyedConn puts the key of a call's context into the field of the request that stands for it.
type keyedConn struct{ grpc.ClientConnInterface }

func (c keyedConn) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	if key, _ := ctx.Value(keyInContext{}).(string); key != "" {
		if err := setKey(request, key); err != nil {
			return err
		}
	}
	return c.ClientConnInterface.Invoke(ctx, method, request, response, options...)
}

func setKey(request any, key string) error {
	switch r := request.(type) {
	case *pb.SubmitRequest:
		if r.Spec == nil {
			return nil // Submit refuses it
		}
		return setField(&r.Spec.IdempotencyKey, key)
	case *pb.WakeDeviceRequest:
		return setField(&r.IdempotencyKey, key)
	case *pb.SubmitBatchRequest:
		for i, spec := range r.Specs {
			spec.IdempotencyKey = cmp.Or(spec.IdempotencyKey, fmt.Sprintf("%s/%d", key, i))
		}
	case *pb.WakeFleetRequest:
		r.Batch = cmp.Or(r.Batch, jobName(key))
	case *pb.CreateJobRequest:
		r.Name = cmp.Or(r.Name, jobName(key))
	}
	return nil
}

// jobName returns the name for a key. A job's name is its key, but may not be any text.
func jobName(key string) string {
	digest := sha256.Sum256([]byte(key))
	return fmt.Sprintf("key-%x", digest[:12])
}

func setField(field *string, key string) error {
	if *field != "" && *field != key {
		return refusal.Invalid("the header Idempotency-Key and the field idempotency_key differ; give one of them")
	}
	*field = key
	return nil
}
