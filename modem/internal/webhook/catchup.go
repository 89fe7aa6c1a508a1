package webhook

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

// Nothing tells a bearer that its webhook cannot be reached. So it always looks
// for what it has missed, and an outage of any kind needs no case of its own.

const (
	// Overlap is how long a message may take to show in a provider's list.
	Overlap = 10 * time.Minute
	// longestPolls is the most polls between two questions about one message.
	longestPolls = 16

	// FetchInbound is the status's name for the fetching of inbound messages.
	FetchInbound = "fetch missed SMS"
)

// Bookmark says how far inbound messages have been fetched. Its times are the
// provider's. It is stored as JSON, so a field keeps its name.
type Bookmark struct {
	// Since is the time before which every message has been fetched.
	Since time.Time
	// Where the API lists messages only by SIM, a sweep has come as far as the SIM
	// After. Next takes the place of Since once that sweep is complete.
	After string    `json:",omitempty"`
	Next  time.Time `json:",omitzero"`
}

// CatchUp fetches what the webhook has missed.
type CatchUp struct {
	link   *Link
	sink   modem.Sink
	ledger modem.Ledger
	// began is the provider's time when the bearer started.
	began time.Time
	// Start is the bookmark that the last run left.
	Start Bookmark
}

// newCatchUp returns nil if nothing is to be fetched.
func (l *Link) newCatchUp(sink modem.Sink) *CatchUp {
	ledger, ok := sink.(modem.Ledger)
	if !ok || l.poll == 0 {
		return nil
	}
	return &CatchUp{link: l, sink: sink, ledger: ledger}
}

func (c *CatchUp) run(ctx context.Context) {
	for err := c.load(ctx); err != nil; err = c.load(ctx) {
		if !c.Rest(ctx, FetchInbound, err) {
			return
		}
	}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	if c.link.provider.Can.Reports {
		tasks.Go(func() { c.follow(ctx, "fetch missed reports", c.ledger.AwaitedReports, c.fetchReport) })
	}
	c.link.provider.FetchInbound(ctx, c)
}

// load reads the bookmark. A new bearer starts at the present, since another
// program may have dealt with the account's past.
func (c *CatchUp) load(ctx context.Context) error {
	stored, err := c.ledger.Bookmark(ctx)
	if err != nil {
		return err
	}
	if json.Unmarshal(stored, &c.Start) == nil && !c.Start.Since.IsZero() {
		return nil
	}
	c.Start = Bookmark{Since: c.began.Truncate(time.Second)}
	return c.Save(ctx, c.Start)
}

// Save stores a bookmark for the next run.
func (c *CatchUp) Save(ctx context.Context, b Bookmark) error {
	data, err := json.Marshal(b)
	if err != nil {
		return err
	}
	return c.ledger.SetBookmark(ctx, data)
}

// Poll returns the time between two looks.
func (c *CatchUp) Poll() time.Duration { return c.link.poll }

// Ready waits until the link is up, and reports whether ctx has lasted.
func (c *CatchUp) Ready(ctx context.Context) bool {
	for c.link.Status().State != modem.Ready {
		if !Sleep(ctx, min(c.link.poll, time.Second)) {
			return false
		}
	}
	return ctx.Err() == nil
}

// Rest notes how a task has gone, and waits for its next turn. It reports whether ctx has lasted.
func (c *CatchUp) Rest(ctx context.Context, task string, cause error) bool {
	if ctx.Err() != nil {
		return false
	}
	c.link.Trouble(task, cause)
	return Sleep(ctx, max(c.link.poll, PauseOf(cause)))
}

// Stored reports whether the message with a key is known to need no fetching.
func (c *CatchUp) Stored(key string) bool { return c.link.stored.has(key) }

// Take hands on a fetched message, and reports whether the webhook had missed it.
func (c *CatchUp) Take(ctx context.Context, m modem.Inbound) (missed bool, err error) {
	if c.Stored(m.Key) {
		return false, nil
	}
	missed, err = c.ledger.Recover(ctx, m, c.link.Now().Sub(m.Time))
	if err != nil {
		return false, err
	}
	c.link.stored.add(m.Key)
	if missed {
		c.link.log.Info("fetched an SMS that the webhook had not brought", "id", c.link.mask(m.Key))
	}
	return missed, nil
}

func reportKey(id string) string { return "report " + id }

func (c *CatchUp) fetchReport(ctx context.Context, a modem.Awaited) error {
	if c.Stored(reportKey(a.ID)) {
		return nil
	}
	r, err := c.link.provider.FetchReport(ctx, a)
	if err != nil || r.State == 0 || r.State == modem.Pending || c.Stored(reportKey(a.ID)) {
		return err
	}
	r.ID, r.Detail = a.ID, c.link.mask(r.Detail)
	return c.sink.Report(ctx, r)
}

// FollowAnswers calls look now and again for each number that has yet to answer, until ctx ends.
func (c *CatchUp) FollowAnswers(ctx context.Context, look func(context.Context, modem.Awaited) error) {
	c.follow(ctx, "fetch missed answers", c.ledger.AwaitedAnswers, look)
}

// follow asks about each awaited message at growing intervals, the newest first.
// A new message is left to the webhook for one poll.
func (c *CatchUp) follow(ctx context.Context, task string, list func(context.Context) ([]modem.Awaited, error), ask func(context.Context, modem.Awaited) error) {
	start, poll := time.Now(), c.link.poll
	// asked holds when each message was last asked about.
	asked := map[[2]string]time.Time{}
	for c.Ready(ctx) {
		awaited, err := list(ctx)
		slices.SortFunc(awaited, func(a, b modem.Awaited) int { return cmp.Compare(a.Age, b.Age) })
		began, before := time.Now(), asked
		asked = make(map[[2]string]time.Time, len(awaited))
		var cutShort, halted bool
		for _, a := range awaited {
			key := [2]string{a.ID, a.To}
			if _, done := asked[key]; done {
				continue
			}
			asked[key] = before[key]
			isNew := a.Age < min(poll, began.Sub(start))
			if halted || isNew || began.Sub(before[key]) < min(a.Age/2, longestPolls*poll) {
				continue
			}
			if time.Since(began) > max(poll, time.Minute) {
				cutShort = true // there may be newer ones by now
				continue
			}
			asked[key] = began
			if failure := ask(ctx, a); failure != nil {
				// A message that cannot be fetched must not hold up the others.
				err = failure
				halted = ctx.Err() != nil || PauseOf(err) > 0 || c.link.Status().State != modem.Ready
			}
		}
		if !cutShort && !c.Rest(ctx, task, err) {
			return
		}
	}
}

// recentKeys is the least number of keys that a recent holds.
const recentKeys = 50_000

// recent is a set that forgets its oldest keys.
type recent struct {
	mu           sync.Mutex
	newer, older map[string]bool
}

func (r *recent) add(key string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.newer == nil || len(r.newer) >= recentKeys {
		r.older = r.newer
		r.newer = map[string]bool{}
	}
	r.newer[key] = true
}

func (r *recent) has(key string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.newer[key] || r.older[key]
}
