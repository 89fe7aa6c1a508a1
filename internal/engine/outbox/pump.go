package outbox

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// storeRetry is the wait before a store that failed is tried again.
const storeRetry = time.Second

// pump feeds one bearer from the outbox, within its window and its rate.
type pump struct {
	outbox  *Outbox
	bearer  *route.Bearer
	limiter *rate.Limiter
	// busy counts the submissions whose results have not been collected.
	busy     int
	unstored []result
	stopping bool
	// pausedUntil is set when the SMSC throttles.
	pausedUntil atomic.Int64
	// down is whether the last notice said so.
	down bool

	// Senders hand in results, and then poke the pump.
	mu      sync.Mutex
	results []result
	poke    chan struct{}
}

type result struct {
	submission submission
	outcome    outcome
}

// Run feeds this instance's bearers until ctx ends. Once drain is closed it starts
// no more sends, and returns when those under way have ended and are stored.
func (o *Outbox) Run(ctx context.Context, drain <-chan struct{}) {
	var pumps sync.WaitGroup
	for _, bearer := range o.env.Routes.Bearers() {
		pumps.Go(func() { newPump(o, bearer).run(ctx, drain) })
	}
	pumps.Wait()
}

func newPump(o *Outbox, bearer *route.Bearer) *pump {
	p := &pump{outbox: o, bearer: bearer, poke: make(chan struct{}, 1)}
	if bearer.Rate > 0 {
		// The burst is a twentieth of a second's worth, to outlast one commit.
		p.limiter = rate.NewLimiter(rate.Limit(bearer.Rate), int(min(1+bearer.Rate/20, 1000)))
	}
	return p
}

func (p *pump) wake() {
	select {
	case p.poke <- struct{}{}:
	default:
	}
}

// run takes turns until it is told to stop and the last outcome is stored.
func (p *pump) run(ctx context.Context, drain <-chan struct{}) {
	var sends sync.WaitGroup
	defer sends.Wait()
	queued, stop := p.outbox.env.Store.Watch(store.OutboxTopic)
	defer stop()
	ended := ctx.Done()
	for work := true; ; {
		p.stopping = p.stopping || closed(drain) || closed(ended)
		if p.stopping {
			drain, ended = nil, nil
		} else {
			p.noticeState()
		}
		p.collect()
		room, wait := p.room()
		if len(p.unstored) > 0 || work && room > 0 {
			submissions, more, err := p.turn()
			if err == nil {
				work = more
				p.dispatch(ctx, &sends, submissions)
				continue
			} else if ctx.Err() != nil {
				p.outbox.env.Log.Error("cannot use the store; the next start will assume that the sends under way may have gone out", "error", err)
				return
			}
			work, wait = true, storeRetry
			ended = ctx.Done()
		} else if p.stopping && p.busy == 0 {
			return
		}
		var timer <-chan time.Time
		if wait > 0 && (work || room > 0) {
			timer = time.After(wait)
		}
		select {
		case <-queued:
			work = true
		case <-p.poke:
		case <-timer:
			work = true
		case <-drain:
		case <-ended:
		}
	}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// turn stores the outcomes that have come, and claims messages for the room
// that they leave. One commit does both, so a crash leaves at most one window open.
// It runs last, so a message that the same commit accepts is written only once.
func (p *pump) turn() (submissions []submission, more bool, err error) {
	lookups := func(tx *store.Tx) {
		p.collect()
		p.lookUp(tx)
	}
	err = p.outbox.env.Store.UpdateLast(lookups, func(tx *store.Tx) error {
		// More have come while this waited.
		p.collect()
		tx.Prefetch(func() { p.lookUp(tx) })
		for _, r := range p.unstored {
			p.outbox.sent(tx, r.submission, r.outcome)
		}
		submissions, more = nil, true
		if room, _ := p.room(); room > 0 {
			submissions, more = p.outbox.claim(tx, p.bearer, room)
		}
		return nil
	})
	if err == nil {
		p.unstored = nil
	}
	return submissions, more, err
}

// lookUp foresees the look-ups for the outcomes that have come.
func (p *pump) lookUp(tx *store.Tx) {
	peer.LookUpTraffic(tx, p.bearer.Name)
	for _, r := range p.unstored {
		tx.LookUpMessage(tx.Messages.Get(r.submission.id))
		for _, receipt := range r.outcome.receipts {
			tx.Receipts.Get(receiptKey(p.bearer.Name, receipt.ID))
		}
	}
}

// collect takes over what the senders have handed in.
func (p *pump) collect() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.busy -= len(p.results)
	p.unstored = append(p.unstored, p.results...)
	p.results = nil
}

// room returns how many messages the bearer may take now, and if it may take more after a known time, that time.
func (p *pump) room() (int, time.Duration) {
	if p.stopping || p.bearer.Bearer.Status().State != modem.Ready {
		return 0, 0
	}
	if !p.outbox.env.Store.Holds(p.outbox.env.Store.Instance()) {
		return 0, storeRetry
	}
	if wait := time.Unix(0, p.pausedUntil.Load()).Sub(p.outbox.env.Store.Now()); wait > 0 {
		return 0, wait
	}
	if probe := p.bearer.Probe(); probe != nil {
		// While only one number has been refused, another need not wait out the pause.
		if p.busy > 0 || probe.Wait > 0 && len(probe.Refused) > 1 {
			return 0, probe.Wait
		}
		return 1, probe.Wait
	}
	room := max(p.bearer.Bearer.Capabilities().Window, 1) - p.busy
	if p.limiter == nil || room == 0 {
		return room, 0
	}
	tokens := p.limiter.Tokens()
	if tokens < 1 {
		return 0, time.Duration((1-tokens)/p.bearer.Rate*float64(time.Second)) + 1
	}
	return min(room, int(tokens)), 0
}

// pause keeps the bearer idle for a time, and cuts no longer pause short.
func (p *pump) pause(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pausedUntil.Store(max(p.pausedUntil.Load(), p.outbox.env.Store.Now().Add(d).UnixNano()))
}

// noticeState raises a notice when the bearer goes down or comes back.
func (p *pump) noticeState() {
	status := p.bearer.Status()
	if status.State == modem.Connecting || p.down == (status.State == modem.Down) {
		return
	}
	p.down = !p.down
	kind, detail := pb.NoticeKind_NOTICE_KIND_BEARER_READY, "ready again"
	if p.down {
		kind, detail = pb.NoticeKind_NOTICE_KIND_BEARER_DOWN, store.Text(status.Detail)
	}
	// On a full disk the notice is lost, and GetStatus still tells.
	_ = p.outbox.env.Store.Update(func(tx *store.Tx) error {
		tx.Emit(&pb.Event{Kind: &pb.Event_Notice{Notice: &pb.Notice{Kind: kind, Bearer: p.bearer.Name, Detail: detail}}})
		return nil
	})
}
