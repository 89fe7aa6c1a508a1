package flat

import (
	"fmt"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Health returns a health in words.
func Health(h pb.Health) string {
	if h == pb.Health_HEALTH_NEVER_HEARD {
		return "never heard from"
	}
	return Name(h)
}

// OnlyAssumedAwake reports whether a device counts as awake only because it has no
// queue mode. That makes the gateway send to it, but a person would take it for a sign of life.
func OnlyAssumedAwake(d *pb.Device) bool {
	return d.Presence == pb.Presence_PRESENCE_AWAKE && d.Health != pb.Health_HEALTH_WELL && d.Health != pb.Health_HEALTH_UNSPECIFIED
}

// ObjectPaths returns the paths of an object's instances, or its own if it has none.
func ObjectPaths(o *pb.RegisteredObject) (paths []string) {
	if len(o.Instances) == 0 {
		return []string{fmt.Sprintf("/%d", o.Id)}
	}
	for _, instance := range o.Instances {
		paths = append(paths, fmt.Sprintf("/%d/%d", o.Id, instance))
	}
	return paths
}
