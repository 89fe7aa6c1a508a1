package job

import (
	"strings"
	"testing"
	"time"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestWindowFollowsTheClockOfItsZone(t *testing.T) {
	// In 2026 Berlin's clocks skip 02:00 to 03:00 on 29 March, and repeat that hour on 25 October.
	for _, c := range []struct{ window, now, want string }{
		{"22:00 05:00 Europe/Berlin", "2026-01-10T20:59:59Z", "opens 2026-01-10T21:00:00Z"},
		{"22:00 05:00 Europe/Berlin", "2026-01-10T21:00:00Z", "closes 2026-01-11T04:00:00Z"},
		{"22:00 05:00 Europe/Berlin", "2026-01-11T03:00:00Z", "closes 2026-01-11T04:00:00Z"},
		{"22:00 05:00 Europe/Berlin", "2026-01-11T04:00:00Z", "opens 2026-01-11T21:00:00Z"},
		{"22:00 05:00 Europe/Berlin", "2026-03-28T23:00:00Z", "closes 2026-03-29T03:00:00Z"},
		{"22:00 05:00 Europe/Berlin", "2026-10-24T20:00:00Z", "closes 2026-10-25T04:00:00Z"},
		{"02:00 03:00 Europe/Berlin", "2026-03-28T12:00:00Z", "opens 2026-03-30T00:00:00Z"},
		{"9:00 17:00 Pacific/Kiritimati", "2026-12-31T12:00:00Z", "opens 2026-12-31T19:00:00Z"},
		{"18:00 24:00 ", "2026-12-31T23:59:00Z", "closes 2027-01-01T00:00:00Z"},
	} {
		parts := strings.Split(c.window, " ")
		w, err := readWindow(&pb.DailyWindow{Start: parts[0], End: parts[1], TimeZone: parts[2]})
		now, _ := time.Parse(time.RFC3339, c.now)
		if err != nil {
			t.Fatal(err)
		}
		open, change := w.at(now)
		if got := map[bool]string{true: "closes ", false: "opens "}[open] + change.UTC().Format(time.RFC3339); got != c.want {
			t.Errorf("at %s, the window %s %s; want %s", c.now, c.window, got, c.want)
		}
	}
}

func FuzzWindowChangesWithinThreeDays(f *testing.F) {
	f.Add("22:00", "05:00", "Europe/Berlin", int32(1774746000))
	f.Add("00:00", "00:30", "America/Havana", int32(1772946000))
	f.Add("23:00", "01:00", "Pacific/Apia", int32(1325235600)) // the day that Samoa left out
	f.Add("1", "25:00", "../etc", int32(0))
	f.Fuzz(func(t *testing.T, start, end, zone string, seconds int32) {
		w, err := readWindow(&pb.DailyWindow{Start: start, End: end, TimeZone: zone})
		if err != nil {
			return
		}
		now := time.Unix(int64(seconds), 0)
		if _, change := w.at(now); !change.After(now) || change.Sub(now) > 72*time.Hour {
			t.Errorf("after %v it changes at %v", now, change)
		}
	})
}
