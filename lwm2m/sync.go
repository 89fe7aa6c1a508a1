package lwm2m

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"path"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// SyncRegistration sets a registration that a host already has. Unlike a Register
// it says nothing of whether the device is awake, and ends none of its work.
func (e *Engine) SyncRegistration(tx *store.Tx, given *pb.HostRegistration) (*record.Device, error) {
	r, err := checkRegistration(tx, given)
	if err != nil {
		return nil, refusal.Invalid("registration of %q: %v", given.GetEndpoint(), err)
	}
	d := learn(tx, given.Endpoint)
	if holder := tx.Devices.ByLocation(r.Location); holder != nil && holder != d {
		e.unregister(tx, holder, pb.Change_CHANGE_EXPIRED)
	}
	e.learnNumber(tx, d, given.Number)
	old, previous := modeOf(d.Api), d.Api.Registration
	same := previous.GetLocation() == r.Location
	if same && given.Registration.CreateTime == nil {
		r.CreateTime = previous.CreateTime
	}
	if r.ServerInstance == nil && same {
		r.ServerInstance = previous.ServerInstance
	}
	d.Api.Registration, d.Expired = r, nil
	d.Reported = true
	if given.Links != "" {
		d.Api.Objects, d.Api.ObjectsTruncated = registeredObjects([]byte(given.Links))
	}
	keepLearned(d)
	rebind(d, old)
	if previous == nil && !modeOf(d.Api).queued {
		d.Api.Presence = pb.Presence_PRESENCE_AWAKE // it slept only for want of a registration
	}
	tx.Devices.Put(d)
	if !same {
		change(tx, d, pb.Change_CHANGE_REGISTERED)
	}
	e.advance(tx, deviceQueue(d))
	return d, nil
}

// checkRegistration returns a copy of a host's registration in its stored form.
func checkRegistration(tx *store.Tx, given *pb.HostRegistration) (*pb.Registration, error) {
	if err := checkEndpoint(given.GetEndpoint()); err != nil {
		return nil, err
	}
	r := proto.CloneOf(given.Registration)
	if path.Clean("/"+r.GetLocation()) == "/" {
		return nil, errors.New("it needs its location")
	}
	r.Location, r.Transport = store.Text(path.Clean("/"+r.Location)), pb.Transport_TRANSPORT_HOST
	// The host's times are the wall clock's.
	ahead := tx.Wall(tx.After(0)).Sub(tx.Now())
	for _, t := range []**timestamppb.Timestamp{&r.CreateTime, &r.ExpireTime} {
		if *t != nil {
			*t = timestamppb.New((*t).AsTime().Add(-ahead))
		}
	}
	r.Version = cmp.Or(r.Version, "1.0")
	r.Lifetime = cmp.Or(r.Lifetime, durationpb.New(defaultLifetime))
	r.CreateTime = cmp.Or(r.CreateTime, tx.Timestamp())
	lifetime, longest := r.Lifetime.AsDuration(), math.MaxUint32*time.Second
	if r.ExpireTime == nil && lifetime > 0 {
		r.ExpireTime = timestamppb.New(tx.Now().Add(lifetime))
	}
	var err error
	r.Binding, err = checkBinding(cmp.Or(r.Binding, "U"))
	switch {
	case err != nil:
		return nil, err
	case !validVersion.MatchString(r.Version):
		return nil, fmt.Errorf("version %q is not written like 1.1", r.Version)
	case lifetime < 0 || lifetime > longest:
		return nil, fmt.Errorf("lifetime %v is not from 0 to %d seconds", lifetime, uint32(math.MaxUint32))
	case r.ExpireTime != nil && (r.ExpireTime.Seconds <= 0 || r.ExpireTime.AsTime().After(tx.Now().Add(longest))):
		return nil, errors.New("expire_time is before 1970, or beyond the longest lifetime")
	}
	return r, atMost("server_instance", r.GetServerInstance(), 65534)
}
