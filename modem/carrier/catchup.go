package carrier

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

// The carriers list messages only by SIM. So the SIMs that owe an answer are
// read often, and a sweep goes round all of them.

const (
	// calmSIMs is how many SIMs the sweep reads in a poll while nothing points to an outage.
	calmSIMs = 60
	// simTries is how often the sweep tries one SIM before it goes on.
	simTries = 3
	// maxMessagePages bounds the reading of one SIM.
	maxMessagePages = 100
	// mobileOriginated is the sms_type of a message from a device.
	mobileOriginated = 2
	// masked is what 1NCE's API file shows in place of a record's payload.
	masked = "***"
)

func (b *bearer) fetchReport(ctx context.Context, a modem.Awaited) (modem.Report, error) {
	sim, err := b.directory.find(ctx, international(a.To))
	if sim == "" || !idForm.MatchString(a.ID) {
		return modem.Report{}, err
	}
	r, err := b.readSpare(ctx, b.dialect.simPath(sim, "sms", a.ID), nil)
	if errors.Is(err, errMissing) {
		return modem.Report{}, nil
	}
	record, _ := webhook.Fields(r.Body) // a fault leaves no known state
	return reportOf(record), err
}

// sweeper fetches inbound messages.
type sweeper struct {
	*bearer
	catchUp *webhook.CatchUp
	// since is that of the bookmark.
	since atomic.Pointer[time.Time]
	// hurry is how many more SIMs the sweep reads as fast as it may.
	hurry atomic.Int64
}

func (b *bearer) fetchInbound(ctx context.Context, c *webhook.CatchUp) {
	s := &sweeper{bearer: b, catchUp: c}
	s.since.Store(&c.Start.Since)
	s.suspectOutage() // the gateway has been stopped
	var answers sync.WaitGroup
	defer answers.Wait()
	answers.Go(func() {
		c.FollowAnswers(ctx, func(ctx context.Context, a modem.Awaited) error {
			sim, err := b.directory.find(ctx, international(a.To))
			if sim == "" {
				return err
			}
			return s.takeMissed(ctx, sim)
		})
	})
	for mark := c.Start; c.Ready(ctx); {
		mark = s.sweep(ctx, mark)
	}
}

// suspectOutage has the sweep go once round the SIMs at full speed.
func (s *sweeper) suspectOutage() { s.hurry.Store(math.MaxInt64) }

// sweep reads the SIMs after a bookmark's, and returns the bookmark for the next sweep.
func (s *sweeper) sweep(ctx context.Context, mark webhook.Bookmark) webhook.Bookmark {
	c := s.catchUp
	sims, asOf := s.directory.snapshot()
	if asOf.IsZero() {
		webhook.Sleep(ctx, min(c.Poll(), time.Second))
		return mark
	}
	if mark.After == "" {
		// A SIM that is newer than the directory is left to the next sweep, with all its messages.
		mark.Next = asOf.Add(-webhook.Overlap)
	}
	var failure error
	saved, calm := time.Now(), 0
	for _, sim := range sims {
		if sim <= mark.After {
			continue
		}
		err := s.takeWithRetries(ctx, sim)
		if ctx.Err() != nil {
			return mark
		}
		if err != nil {
			failure, mark.Next = err, mark.Since // the next sweep looks as far back
		}
		mark.After = sim
		if time.Since(saved) >= c.Poll() {
			saved = time.Now()
			failure = cmp.Or(c.Save(ctx, mark), failure)
		}
		left := min(s.hurry.Load(), int64(len(sims)))
		s.hurry.Store(max(left-1, 0))
		if left == 0 {
			calm++
		}
		if calm == calmSIMs {
			calm = 0
			c.Rest(ctx, webhook.FetchInbound, failure)
		}
	}
	next := webhook.Bookmark{Since: mark.Since}
	if mark.Next.After(mark.Since) {
		next.Since = mark.Next
	}
	s.since.Store(&next.Since)
	c.Rest(ctx, webhook.FetchInbound, cmp.Or(c.Save(ctx, next), failure))
	return next
}

func (s *sweeper) takeWithRetries(ctx context.Context, sim string) error {
	for try := 1; s.catchUp.Ready(ctx); try++ {
		err := s.takeMissed(ctx, sim)
		if err == nil || try >= simTries && webhook.PauseOf(err) == 0 {
			return err
		}
		webhook.Sleep(ctx, min(s.catchUp.Poll(), time.Second))
	}
	return ctx.Err()
}

// takeMissed hands on those of a SIM's messages that the bookmark does not cover, the oldest first.
func (s *sweeper) takeMissed(ctx context.Context, sim string) error {
	since := *s.since.Load()
	records, err := s.records(ctx, sim)
	if err != nil {
		return err
	}
	var messages []modem.Inbound
	var unreadable error
	for _, data := range records {
		m, err := s.recorded(sim, data, since)
		unreadable = cmp.Or(unreadable, err)
		if m != nil {
			messages = append(messages, *m)
		}
	}
	slices.SortFunc(messages, func(a, b modem.Inbound) int {
		return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(len(a.Key), len(b.Key)), cmp.Compare(a.Key, b.Key))
	})
	for _, m := range messages {
		missed, err := s.catchUp.Take(ctx, m)
		if err != nil {
			return err
		}
		// A newer message may still be on its way to the webhook.
		if missed && s.Now().Sub(m.Time) > s.catchUp.Poll()/2 {
			s.suspectOutage()
		}
	}
	return unreadable
}

// recorded returns the message in a record, or nil if it is none that the webhook can have missed since a time.
func (s *sweeper) recorded(sim string, data []byte, since time.Time) (*modem.Inbound, error) {
	v, err := webhook.Fields(data)
	var kind status
	member(v, "sms_type", &kind)
	if err != nil || kind == (status{}) {
		return nil, s.Fail(modem.Retry, "a message of the SIM %s has no sms_type", sim)
	}
	if kind.Description != "MO" && (kind.Description != "" || kind.ID != mobileOriginated) {
		return nil, nil
	}
	// A record's source_address may be in any form.
	v.Set("source_address", cmp.Or(v.Get("msisdn"), s.directory.numberOf(sim)))
	m := inbound(v)
	limit := s.dialect.longestSource
	switch {
	case m.Time.IsZero() || m.Key == "":
		return nil, s.Fail(modem.Retry, "a message of the SIM %s has the id %q and the date %q", sim, m.Key, v.Get("submit_date"))
	case m.Time.Before(since), s.catchUp.Stored(m.Key), limit > 0 && len(m.To) > limit:
		return nil, nil
	case v.Get("payload") == masked:
		s.Log().Warn("the carrier hides the content of a message, so only the webhook can bring it", "sim", sim, "date", m.Time)
		return nil, nil
	case m.Fault != "":
		m.Raw = data
	}
	return &m, nil
}

// records returns all of a SIM's messages, since the carriers do not say in which order they list them.
func (b *bearer) records(ctx context.Context, sim string) (all []json.RawMessage, err error) {
	size := b.dialect.messagePage
	for page := 1; page <= maxMessagePages; page++ {
		var query url.Values
		if size > 0 {
			query = url.Values{"page": {strconv.Itoa(page)}, "per_page": {strconv.Itoa(size)}}
		}
		r, err := b.readSpare(ctx, b.dialect.simPath(sim, "sms"), query)
		if errors.Is(err, errMissing) {
			return all, nil
		}
		if err != nil {
			return nil, err
		}
		var records []json.RawMessage
		if json.Unmarshal(r.Body, &records) != nil {
			return nil, b.Fail(modem.Retry, "the messages of the SIM %s are no list: %s", sim, r.Body)
		}
		all = append(all, records...)
		pages, _ := strconv.Atoi(r.Header.Get("X-Total-Pages")) // 0 if there is none
		if size == 0 || len(records) < size && page >= pages {
			return all, nil
		}
	}
	return nil, b.Fail(modem.Retry, "the messages of the SIM %s take over %d pages", sim, maxMessagePages)
}
