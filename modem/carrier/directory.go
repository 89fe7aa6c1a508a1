package carrier

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

const (
	// trustTime is how long a SIM is taken to keep its number. After that it is
	// asked for before a send, since the message would else reach another device.
	trustTime = time.Minute
	// checkGap and checkBurst limit the looks for new SIMs that unknown numbers cause.
	checkGap, checkBurst = 10 * time.Second, 3
	// fewPages is the length of a list that such a look reads whole.
	fewPages = 3
	// patience is how long after the start of a reading a send still waits for it.
	patience = 5 * time.Second
	// restShare is how many times its own duration passes between two regular readings.
	restShare = 9
	// findPause is the time between two looks at a directory that is being filled.
	findPause = 100 * time.Millisecond
	// failurePause is the least time after a reading that failed.
	failurePause = 10 * time.Second
)

// listing is what the directory knows of a SIM.
type listing struct {
	number string
	// confirmed is when the carrier last gave that number for it.
	confirmed time.Time
}

// directory maps the account's numbers to the ids of their SIMs. One goroutine
// reads the carrier's list: whole at the start and at intervals, and its end
// when a number is not found.
type directory struct {
	api     *api
	refresh time.Duration
	checks  *rate.Limiter
	wake    chan struct{}

	mu   sync.Mutex
	ids  map[string]string
	sims map[string]listing
	// pages is the length of the list when it was last read.
	pages int
	// asOf is the carrier's time when the last whole reading began, or zero.
	asOf time.Time
	// outdated says that a SIM is known to have changed, so that only a whole reading can show a number to be absent.
	outdated bool
	// changedAt is when such a change was last found.
	changedAt time.Time
	// failure is that of the last reading.
	failure error
	// reading, unless nil, is closed at the end of the reading that was asked for at readingSince.
	reading      chan struct{}
	readingSince time.Time
}

func newDirectory(a *api, refresh time.Duration) *directory {
	return &directory{
		api: a, refresh: refresh, checks: rate.NewLimiter(rate.Every(checkGap), checkBurst), wake: make(chan struct{}, 1),
		ids: map[string]string{}, sims: map[string]listing{}, outdated: true,
	}
}

// resolve returns the id of the SIM that has a number now.
func (d *directory) resolve(ctx context.Context, number string) (string, error) {
	id, confirmed := d.lookUp(number)
	if id != "" && time.Since(confirmed) > trustTime {
		if err := d.confirm(ctx, id); err != nil {
			return "", err
		}
		id, _ = d.lookUp(number)
	}
	if id != "" {
		return id, nil
	}
	reading, wait := d.check()
	if reading != nil {
		select {
		case <-reading:
		case <-time.After(wait):
		case <-ctx.Done():
			return "", notSent(ctx.Err())
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	refusal := &modem.SendError{Outcome: modem.Retry, Blame: modem.BlameRecipient}
	switch name := d.api.dialect.name; {
	case d.ids[number] != "":
		return d.ids[number], nil
	case d.failure != nil:
		refusal.Err = fmt.Errorf("cannot tell whether %s is in the account: %w", number, d.failure)
	case d.outdated || reading != nil && reading == d.reading:
		refusal.Err = fmt.Errorf("%s: %s is not among the SIMs so far, and their list is being read", name, number)
	default:
		refusal.Outcome = modem.Rejected
		refusal.Err = fmt.Errorf("%s: %s: %w, which has %d SIMs", name, number, modem.ErrNotServed, len(d.sims))
	}
	return "", refusal
}

// lookUp returns "" for a number that is not known.
func (d *directory) lookUp(number string) (id string, confirmed time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	id = d.ids[number]
	return id, d.sims[id].confirmed
}

// find is lookUp for work that can wait until the first reading has come to the number.
func (d *directory) find(ctx context.Context, number string) (id string, err error) {
	for {
		d.mu.Lock()
		id = d.ids[number]
		settled := id != "" || !d.asOf.IsZero()
		err = d.failure
		d.mu.Unlock()
		switch {
		case settled:
			return id, nil
		case err != nil:
			return "", err
		case !webhook.Sleep(ctx, findPause):
			return "", ctx.Err()
		}
	}
}

// numberOf returns "" for a SIM that is not known, or has no number.
func (d *directory) numberOf(id string) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.sims[id].number
}

// snapshot returns the sorted ids of the SIMs that have a number. They are all
// that the account had at the time, unless that is zero.
func (d *directory) snapshot() (ids []string, asOf time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Sorted(maps.Values(d.ids)), d.asOf
}

// confirm asks the carrier for one SIM's number.
func (d *directory) confirm(ctx context.Context, id string) error {
	r, err := d.api.read(ctx, d.api.dialect.simPath(id), nil)
	var e entry
	if err == nil {
		e, err = d.api.dialect.readSIM(r.Body)
		if err != nil || e.id != id {
			return d.api.link.Fail(modem.Retry, "the answer for the SIM %s is no such SIM: %s", id, r.Body)
		}
	} else if !errors.Is(err, errMissing) {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if e.Number != d.sims[id].number {
		d.outdated, d.changedAt = true, time.Now()
	}
	d.put(id, e.Number)
	return nil
}

// put is called with the lock held.
func (d *directory) put(id, number string) {
	d.remove(id)
	d.sims[id] = listing{number, time.Now()}
	if number != "" {
		d.ids[number] = id
	}
}

// remove is called with the lock held.
func (d *directory) remove(id string) {
	if number := d.sims[id].number; d.ids[number] == id {
		delete(d.ids, number)
	}
	delete(d.sims, id)
}

// check asks for a look at the list, unless there has just been one. It returns
// the reading that is under way, if any, and how long to wait for it.
func (d *directory) check() (reading <-chan struct{}, wait time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.reading == nil && (d.outdated || d.checks.Allow()) {
		d.beginReading()
		select {
		case d.wake <- struct{}{}:
		default:
		}
	}
	return d.reading, patience - time.Since(d.readingSince)
}

// beginReading is called with the lock held.
func (d *directory) beginReading() {
	if d.reading == nil {
		d.reading, d.readingSince = make(chan struct{}), time.Now()
	}
}

// maintain keeps the directory current until ctx ends.
func (d *directory) maintain(ctx context.Context) {
	var due time.Time
	for {
		began := time.Now()
		whole, err := d.read(ctx, !began.Before(due))
		if ctx.Err() != nil {
			return
		}
		d.api.link.Trouble("list the account's SIMs", err)
		if err != nil {
			due = time.Time{}
			if !webhook.Sleep(ctx, max(failurePause, time.Since(began))) {
				return
			}
		} else if whole {
			due = time.Now().Add(max(d.refresh, restShare*time.Since(began)))
		}
		select {
		case <-d.wake:
		case <-time.After(time.Until(due)):
		case <-ctx.Done():
			return
		}
	}
}

// read reads the whole list if that is due or needed, and else its end, where new SIMs appear.
func (d *directory) read(ctx context.Context, due bool) (whole bool, err error) {
	d.mu.Lock()
	d.beginReading()
	select {
	case <-d.wake: // this is the reading that was asked for
	default:
	}
	whole = due || d.outdated || d.pages <= fewPages
	last := d.pages
	d.mu.Unlock()
	if !whole {
		whole, err = d.readEnd(ctx, last)
	}
	if whole {
		err = d.readWhole(ctx)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = err
	close(d.reading)
	d.reading = nil
	return whole, err
}

// readEnd reports whether the list has changed in other ways too.
func (d *directory) readEnd(ctx context.Context, last int) (changed bool, err error) {
	size, err := d.api.list(ctx, last, d.take)
	if err != nil && !errors.Is(err, errMissing) {
		return false, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pages = size.pages
	d.outdated = d.outdated || err != nil || size.rows >= 0 && size.rows != len(d.sims)
	return d.outdated, nil
}

func (d *directory) readWhole(ctx context.Context) error {
	began, asOf := time.Now(), d.api.link.Now()
	listed := map[string]bool{}
	size, err := d.api.list(ctx, 1, func(page []entry) {
		for _, e := range page {
			listed[e.id] = true
		}
		d.take(page)
	})
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for id := range d.sims {
		if !listed[id] {
			d.remove(id)
		}
	}
	d.pages, d.asOf = size.pages, asOf
	d.outdated = d.changedAt.After(began)
	return nil
}

func (d *directory) take(page []entry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, e := range page {
		d.put(e.id, e.Number)
	}
}
