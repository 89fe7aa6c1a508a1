package store

import (
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Put saves a device with the health that follows from its record, and keeps the counts in Meta.
func (t Devices) Put(d *record.Device) {
	d.Api.Health, d.Api.HealthTime = healthOf(d)
	t.recount(d, d.Api.Health)
	t.Table.Put(d)
}

// Delete removes a device, and takes it out of the counts.
func (t Devices) Delete(d *record.Device) {
	t.recount(d, pb.Health_HEALTH_UNSPECIFIED)
	t.Table.Delete(d)
}

// Uncounted returns some of the devices that format 1 stored, and that have not been put since.
func (t Devices) Uncounted(limit int) []*record.Device {
	return t.where("health IS NULL LIMIT ?", limit)
}

// healthOf returns a device's health, and since when it has been absent or failing.
func healthOf(d *record.Device) (pb.Health, *timestamppb.Timestamp) {
	api := d.Api
	// A host that synchronises a registration has heard from the device, at a time that it does not tell.
	registered := api.Registration != nil
	switch {
	case api.HeardTime == nil && !registered && d.UnregisteredTime == 0:
		return pb.Health_HEALTH_NEVER_HEARD, nil
	case api.AbsentTime != nil:
		return pb.Health_HEALTH_ABSENT, timestamppb.New(api.AbsentTime.AsTime())
	case d.UnregisteredTime != 0 && !registered:
		return pb.Health_HEALTH_ABSENT, timestamppb.New(time.Unix(0, d.UnregisteredTime))
	case api.Failure != nil:
		return pb.Health_HEALTH_FAILING, timestamppb.New(time.Unix(0, d.FailingSince))
	}
	return pb.Health_HEALTH_WELL, nil
}

func (t Devices) recount(d *record.Device, health pb.Health) {
	if health == d.CountedHealth {
		return
	}
	meta := t.tx.EditMeta()
	if meta.Devices == nil {
		meta.Devices = &pb.HealthCounts{}
	}
	addTo(meta.Devices, d.CountedHealth, -1)
	addTo(meta.Devices, health, 1)
	d.CountedHealth = health
}

func addTo(counts *pb.HealthCounts, health pb.Health, n int64) {
	switch health {
	case pb.Health_HEALTH_NEVER_HEARD:
		counts.NeverHeard += n
	case pb.Health_HEALTH_WELL:
		counts.Well += n
	case pb.Health_HEALTH_ABSENT:
		counts.Absent += n
	case pb.Health_HEALTH_FAILING:
		counts.Failing += n
	}
}
