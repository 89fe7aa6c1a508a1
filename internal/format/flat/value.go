package flat

import (
	"encoding/json"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Value is the value of one resource. Scripts rely on its names.
type Value struct {
	Path string `json:"path"`
	Name string `json:"name,omitempty"`
	Type string `json:"type,omitempty"`
	// Value is a number, a boolean or a string. A secret has none.
	Value  any    `json:"value,omitempty"`
	Unit   string `json:"unit,omitempty"`
	Time   string `json:"time,omitempty"`
	Secret bool   `json:"secret,omitempty"`
}

// Values returns the values of a message.
func Values(values []*pb.ResourceValue) (all []Value) {
	for _, v := range values {
		all = append(all, Value{Path: v.Path, Name: v.Name, Type: Name(v.Type), Value: jsonValue(v), Unit: v.Unit, Time: v.Time, Secret: v.Secret})
	}
	return all
}

func jsonValue(v *pb.ResourceValue) any {
	if v.Secret {
		return nil
	}
	switch v.Type {
	case pb.ValueType_VALUE_TYPE_INTEGER, pb.ValueType_VALUE_TYPE_UNSIGNED_INTEGER, pb.ValueType_VALUE_TYPE_FLOAT, pb.ValueType_VALUE_TYPE_BOOLEAN:
		if json.Valid([]byte(v.Text)) { // NaN is not
			return json.RawMessage(v.Text)
		}
	}
	return v.Text
}
