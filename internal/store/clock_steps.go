package store

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// clockCheck is the time between an idle store's looks at the clock.
	clockCheck = 5 * time.Second
	// keptSteps is how many steps are kept to show earlier times as they were.
	keptSteps = 16
	// earliestTime is the year 2000. A board that boots in 1970 would give times
	// and days near 0, which records take for none.
	earliestTime = 946_684_800 * int64(time.Second)
)

type shiftKey struct{}

// WithClockShift makes a store that Open returns add shift's result to the
// wall clock. Tests and the simulator step the clock by it.
func WithClockShift(ctx context.Context, shift func() time.Duration) context.Context {
	return context.WithValue(ctx, shiftKey{}, shift)
}

func shiftOf(ctx context.Context) func() time.Duration {
	if shift, _ := ctx.Value(shiftKey{}).(func() time.Duration); shift != nil {
		return shift
	}
	return func() time.Duration { return 0 }
}

type checkKey struct{}

// WithClockCheck sets the time between the looks at the clock of an idle store that is not shared.
// A test in virtual time would otherwise spend seconds on the looks of each year that passes.
func WithClockCheck(ctx context.Context, interval time.Duration) context.Context {
	return context.WithValue(ctx, checkKey{}, interval)
}

// Now returns the store's time. Unlike the wall clock's, it takes no steps.
func (s *Store) Now() time.Time { return s.clock.now() }

// Unused returns for how long nothing had been stored when the store was opened.
func (s *Store) Unused() time.Duration { return s.unused }

// keepTime begins each Update. stale says that another instance may have written.
func (tx *Tx) keepTime(stale bool) {
	s := tx.store
	tx.now = s.clock.now()
	switch {
	case s.steps.Load() == nil:
		tx.startClock()
	case stale:
		// Instances agree on the store's time by following the one that is ahead.
		if behind := time.Duration(tx.Meta().Time - tx.After(0)); behind >= minStep {
			tx.moveClock(behind)
		}
		tx.shareSteps()
	}
	if _, step := s.clock.state(); step != 0 {
		tx.saveOffset()
		tx.clockNotice("the clock was stepped %s, to %s; timers and deadlines keep the time that they had left",
			either(step, "forward by %v", "back by %v"), tx.FormatTime(tx.After(0)))
		tx.beforeNext(func() { s.clock.saved(step) })
	}
}

// startClock takes up the store's time where the last run left it. The wall
// clock tells how long ago that was, unless it is plainly wrong.
func (tx *Tx) startClock() {
	s, meta := tx.store, tx.Meta()
	tx.moveClock(-latestOffset(meta.Clock))
	last := max(meta.Time, earliestTime)
	gap := time.Duration(tx.After(0) - last)
	switch joining := meta.Time != 0 && tx.othersRun(); {
	case joining && (gap <= -minStep || gap > 3*s.checkInterval()):
		tx.moveClock(-gap)
		tx.clockNotice("the clock of instance %s is about %s that of the others; it goes by theirs",
			s.Instance(), either(gap, "%v ahead of", "%v behind"))
	case gap <= -minStep:
		found := tx.FormatTime(tx.After(0))
		// A moment later, so that the last change keeps the time that it was shown with.
		tx.moveClock(time.Millisecond - gap)
		tx.saveOffset()
		tx.clockNotice("the clock says %s, which is at least %v too early; timers and deadlines go on from where they stopped",
			found, -gap.Round(time.Second))
	case meta.Time != 0:
		s.unused = gap
	}
	if s.Shared() {
		tx.EditMeta()
	}
	tx.shareSteps()
}

func (tx *Tx) moveClock(by time.Duration) {
	tx.store.clock.move(by)
	tx.now = tx.now.Add(by)
}

// othersRun reports whether another instance uses the store now. If so, the
// time in Meta is fresh.
func (tx *Tx) othersRun() bool {
	return tx.store.Shared() && slices.ContainsFunc(tx.Instances(), func(i Instance) bool {
		return i.Connected && !i.Lapsed && i.ID != tx.store.Instance()
	})
}

// saveOffset makes this process's wall clock the one that times are shown by
// from now on, and that the next start counts from.
func (tx *Tx) saveOffset() {
	offset, _ := tx.store.clock.state()
	if (offset - latestOffset(tx.Meta().Clock)).Abs() < minStep {
		return
	}
	today, end := tx.Day()
	steps := append(tx.Meta().Clock.GetSteps(), &record.ClockStep{Time: tx.After(0), Offset: int64(offset)})
	if len(steps) > keptSteps {
		steps = steps[1:]
		steps[0].Time = math.MinInt64
	}
	tx.EditMeta().Clock = &record.Clock{Steps: steps, DayEnd: end, NextDay: today + 1}
	tx.shareSteps()
}

// shareSteps hands the steps to OnWallClock, which runs outside any transaction.
func (tx *Tx) shareSteps() {
	steps := &record.Clock{}
	proto.Merge(steps, tx.Meta().Clock)
	tx.beforeNext(func() { tx.store.steps.Store(steps) })
}

func (tx *Tx) clockNotice(format string, args ...any) {
	tx.Notice(pb.NoticeKind_NOTICE_KIND_CLOCK_STEPPED, fmt.Sprintf(format, args...))
}

// either puts the size of d into the format for its sign.
func either(d time.Duration, positive, negative string) string {
	if d < 0 {
		return fmt.Sprintf(negative, -d.Round(time.Second))
	}
	return fmt.Sprintf(positive, d.Round(time.Second))
}

func (s *Store) checkInterval() time.Duration {
	if s.Shared() {
		return max(clockCheck, s.Heartbeat())
	}
	return clockCheck
}

// watchClock saves a step while nothing else is stored, until ctx ends. The
// next start would take an unsaved step for time that has passed.
func (s *Store) watchClock(ctx context.Context) {
	interval, ok := ctx.Value(checkKey{}).(time.Duration)
	if !ok || s.Shared() {
		interval = s.checkInterval()
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for last := false; !last; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			last = true
		}
		s.clock.now()
		if _, step := s.clock.state(); step != 0 || s.Shared() && !last {
			// If this fails, the step stays unsaved and the next look tries again.
			_ = s.Update(func(tx *Tx) error {
				tx.publishTime()
				return nil
			})
		}
	}
}

// publishTime keeps the time in a shared store fresh for an instance that joins.
func (tx *Tx) publishTime() {
	s := tx.store
	if !s.Shared() {
		return
	}
	if tx.Passed(tx.Meta().Time + int64(s.checkInterval()/2)) {
		tx.EditMeta()
	}
	// An instance that went by the others' clock goes by its own once it is alone.
	offset, _ := s.clock.state()
	if (offset-latestOffset(tx.Meta().Clock)).Abs() >= minStep && !tx.othersRun() {
		tx.saveOffset()
	}
}
