package job

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"
	_ "time/tzdata" // for a system without zone files

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// window is a DailyWindow that has been read.
type window struct {
	// start and end count the minutes that a clock shows. The end is after the start, and may be on the next day.
	start, end int
	zone       *time.Location
}

const minutesADay = 24 * 60

func readWindow(w *pb.DailyWindow) (window, error) {
	start, startErr := readClock(w.Start)
	end, endErr := readClock(w.End)
	zone, zoneErr := readZone(w.TimeZone)
	if err := cmp.Or(startErr, endErr, zoneErr); err != nil {
		return window{}, err
	}
	if start == end {
		return window{}, errors.New("it starts when it ends; a job without a window runs all day")
	}
	if end < start {
		end += minutesADay
	}
	return window{start, end, zone}, nil
}

func readClock(text string) (minutes int, err error) {
	if text == "24:00" {
		return 0, nil
	}
	t, err := time.Parse("15:04", text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a time of day such as 22:30", text)
	}
	return t.Hour()*60 + t.Minute(), nil
}

// zones holds the zones that have been loaded, by name.
var zones sync.Map

func readZone(name string) (*time.Location, error) {
	if zone, ok := zones.Load(name); ok {
		return zone.(*time.Location), nil
	}
	// "Local" could mean another zone to each instance, and after each restart.
	zone, err := time.LoadLocation(name)
	if err != nil || name == "Local" {
		return nil, fmt.Errorf("%q is not a time zone such as Europe/Berlin or UTC", name)
	}
	zones.Store(name, zone)
	return zone, nil
}

// at reports whether the window is open at a time, and when it next closes or opens.
func (w window) at(now time.Time) (open bool, change time.Time) {
	year, month, today := now.In(w.zone).Date()
	for day := today - 1; ; day++ {
		start := time.Date(year, month, day, 0, w.start, 0, 0, w.zone)
		end := time.Date(year, month, day, 0, w.end, 0, 0, w.zone)
		switch {
		case !start.Before(end): // summer time has skipped it
		case now.Before(start):
			return false, start
		case now.Before(end):
			return true, end
		}
	}
}
