package flat

import (
	"strings"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Action names what an operation does, as in "get /3/0/9" or "wake".
func Action(spec *pb.OperationSpec) string {
	r := Operation(&pb.Operation{Spec: spec})
	return strings.TrimSpace(r.Action + " " + r.Path)
}
