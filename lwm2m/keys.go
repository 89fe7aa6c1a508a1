package lwm2m

import (
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// takeKeys moves a device's keys to a keyring, so that the device's own record,
// which is what calls return, holds none. What it leaves out comes from its old
// settings. The keyring is nil if there is nothing to keep in it.
func takeKeys(d, old *pb.Device) (*record.Keyring, error) {
	ring := &record.Keyring{Endpoint: d.Endpoint, SierraKey: d.SierraKey}
	if len(d.SierraKey) == 0 {
		ring.SierraKey = old.SierraKey
	}
	if check := framing.Named(d.Framing).Check; check != nil {
		if err := check(ring); err != nil {
			return nil, err
		}
	}
	switch {
	case d.Security == nil:
		ring.Security = old.Security
	case d.Security.GetNone() == nil:
		ring.Security = d.Security
		if proto.Equal(d.Security, protection.WithoutKeys(d.Security)) {
			protection.CopyKeys(ring.Security, old.Security)
		}
	}
	// Kept keys are not checked again, since a newer program may have stored their mode.
	if ring.Security != nil && ring.Security == d.Security {
		if err := protection.Check(ring.Security); err != nil {
			return nil, err
		}
	}
	d.Security, d.SierraKey = protection.WithoutKeys(ring.Security), nil
	if ring.Security == nil && len(ring.SierraKey) == 0 {
		return nil, nil
	}
	return ring, nil
}
