package store

import (
	"math"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// offsetAt returns how far the wall clock was ahead of the store's time at t.
// For a time to come it is today's offset.
func offsetAt(c *record.Clock, t int64) time.Duration {
	for _, step := range slices.Backward(c.GetSteps()) {
		if step.Time <= t {
			return time.Duration(step.Offset)
		}
	}
	return 0
}

func latestOffset(c *record.Clock) time.Duration { return offsetAt(c, math.MaxInt64) }

func wallTime(c *record.Clock, t int64) time.Time { return time.Unix(0, t).Add(offsetAt(c, t)) }

// Wall returns a record's time by the wall clock. Only that can be shown, or
// compared with a time from outside, such as an SMSC's.
func (tx *Tx) Wall(t int64) time.Time { return wallTime(tx.Meta().Clock, t) }

// FormatTime returns a record's time as a timeline shows it.
func (tx *Tx) FormatTime(t int64) string { return tx.Wall(t).UTC().Format(time.RFC3339) }

// Day returns the number of the UTC day and its end, as records hold it. A step
// of the clock neither ends a day nor prolongs it. The day after a step lasts
// from 12 to 36 hours, so that it ends at midnight again.
func (tx *Tx) Day() (number, end int64) {
	const day = int64(24 * time.Hour)
	c, now := tx.Meta().Clock, tx.After(0)
	if now < c.GetDayEnd() {
		return c.NextDay - 1, c.DayEnd
	}
	noon, offset := c.GetDayEnd()+day/2, int64(latestOffset(c))
	end = ((max(now, noon)+offset)/day+1)*day - offset
	return c.GetNextDay() + (end-noon-1)/day, end
}

// OnWallClock returns a message of the API with its times by the wall clock.
// All that leaves the store for a caller passes through it. It does not change m.
func OnWallClock[M proto.Message](s *Store, m M) M {
	c := s.steps.Load()
	if len(c.GetSteps()) == 0 {
		return m
	}
	m = proto.CloneOf(m)
	setWallTimes(c, m.ProtoReflect())
	return m
}

// notStoreTime holds the fields of the API whose times are not the store's.
var notStoreTime = map[protoreflect.FullName]bool{
	"lwm2msms.v1.InboundSms.send_time":   true,
	"lwm2msms.v1.BearerStatus.down_time": true,
	"lwm2msms.v1.Traffic.time":           true,
}

func setWallTimes(c *record.Clock, m protoreflect.Message) {
	if t, ok := m.Interface().(*timestamppb.Timestamp); ok {
		wall := wallTime(c, Nanos(t))
		t.Seconds, t.Nanos = wall.Unix(), int32(wall.Nanosecond())
		return
	}
	for field, v := range m.Range {
		switch {
		case field.Message() == nil, field.IsMap(), notStoreTime[field.FullName()]:
		case field.IsList():
			for i := range v.List().Len() {
				setWallTimes(c, v.List().Get(i).Message())
			}
		default:
			setWallTimes(c, v.Message())
		}
	}
}
