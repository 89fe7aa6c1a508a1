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

// Presence returns a device's presence for a person. One without queue mode counts as
// awake whatever becomes of it, which a person would take for a sign of life.
func Presence(d *pb.Device) string {
	troubled := d.Health != pb.Health_HEALTH_WELL && d.Health != pb.Health_HEALTH_UNSPECIFIED
	switch {
	case d.AbsentTime != nil:
		return "absent"
	case d.Presence == pb.Presence_PRESENCE_AWAKE && troubled:
		return "unknown"
	}
	return Name(d.Presence)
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
