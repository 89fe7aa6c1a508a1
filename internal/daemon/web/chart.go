package web

import (
	"fmt"
	"strings"
	"time"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// The plot's place in a chart, in the units of its viewBox.
const (
	plotLeft, plotTop, plotHeight = 44, 10, 130
	day                           = 24 * time.Hour
)

// chart is a stacked bar chart, ready for the template to draw.
type chart struct {
	Title   string
	Width   float64
	Columns []column
	Levels  []level
}

type column struct {
	X, Width, Middle float64
	// Label goes under the axis, and Tip shows on hovering.
	Label, Tip string
	// Minor labels are left out on a narrow screen.
	Minor bool
	Bars  []bar
}

type bar struct {
	Class     string
	Y, Height float64
}

type level struct {
	Y     float64
	Value int64
}

// periods adds up the traffic of all bearers in count periods, the last of which holds now.
func periods(traffic []*pb.Traffic, now time.Time, length time.Duration, count int) (first time.Time, sums []pb.Traffic) {
	first, sums = now.UTC().Truncate(length).Add(-time.Duration(count-1)*length), make([]pb.Traffic, count)
	for _, t := range traffic {
		if since := t.Time.AsTime().Sub(first); since >= 0 && int(since/length) < count {
			sum := &sums[since/length]
			sum.Sent, sum.Received, sum.Failed = sum.Sent+t.Sent, sum.Received+t.Received, sum.Failed+t.Failed
		}
	}
	return first, sums
}

func trafficChart(traffic []*pb.Traffic, now time.Time) chart {
	first, sums := periods(traffic, now, time.Hour, 48)
	return draw("SMS an hour, over two days", 660, len(sums), func(i int) (label, tip string, stack []int64) {
		at, t := first.Add(time.Duration(i)*time.Hour), &sums[i]
		if at.Hour() == 0 {
			label = at.Format("Mon 2")
		} else if at.Hour()%6 == 0 {
			label = at.Format("15:04")
		}
		return label, fmt.Sprintf("%s UTC: %d sent, %d received, %d failed", at.Format("Mon 15:04"), t.Sent, t.Received, t.Failed),
			[]int64{t.Sent, t.Received, t.Failed}
	})
}

func spendingChart(traffic []*pb.Traffic, now time.Time) chart {
	first, sums := periods(traffic, now, day, 7)
	return draw("SMS sent a day, over a week", 340, len(sums), func(i int) (label, tip string, stack []int64) {
		at := first.Add(time.Duration(i) * day)
		return at.Format("Mon"), fmt.Sprintf("%s: %d sent", at.Format(time.DateOnly), sums[i].Sent), []int64{sums[i].Sent}
	})
}

// draw lays out count columns. A stack holds what was sent, received and failed, or the first of those.
func draw(title string, width float64, count int, data func(i int) (label, tip string, stack []int64)) chart {
	c, stacks, highest := chart{Title: title, Width: width}, make([][]int64, count), int64(0)
	pitch := (width - plotLeft - 12) / float64(count)
	for i := range count {
		col := column{X: plotLeft + (float64(i)+0.14)*pitch, Width: 0.72 * pitch, Middle: plotLeft + (float64(i)+0.5)*pitch}
		col.Label, col.Tip, stacks[i] = data(i)
		col.Minor = strings.Contains(col.Label, ":")
		var total int64
		for _, n := range stacks[i] {
			total += n
		}
		c.Columns, highest = append(c.Columns, col), max(highest, total)
	}
	step := roundUp((highest + 3) / 4)
	unit := plotHeight / float64(4*step)
	for i := range int64(5) {
		c.Levels = append(c.Levels, level{plotTop + plotHeight - float64(i*step)*unit, i * step})
	}
	for i, stack := range stacks {
		y := float64(plotTop + plotHeight)
		for j, n := range stack {
			if n > 0 {
				y -= float64(n) * unit
				c.Columns[i].Bars = append(c.Columns[i].Bars, bar{[]string{"sent", "received", "failed"}[j], y, float64(n) * unit})
			}
		}
	}
	return c
}

// roundUp returns the least of 1, 2, 3, 5, 10, 20, 30, 50 ... that is not below n.
func roundUp(n int64) int64 {
	for power := int64(1); ; power *= 10 {
		for _, digit := range []int64{1, 2, 3, 5} {
			if digit*power >= n {
				return digit * power
			}
		}
	}
}
