package peer

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const day = 24 * time.Hour

// Peer is one number as a transaction sees it.
type Peer struct {
	Tx       *store.Tx
	Routes   *route.Table
	Settings *settings.Settings
	Number   string
	// Device is nil for a number that is not a known device's.
	Device *pb.Device
}

// Record returns the number's record for reading.
func (p *Peer) Record() *record.Peer {
	if r := p.Tx.Peers.Get(p.Number); r != nil {
		return r
	}
	// A random start keeps a new store clear of the ids that a device remembers.
	return &record.Peer{Number: p.Number, MessageId: rand.Uint32N(1 << 16), Reference: rand.Uint32N(1 << 16), Spending: &record.Spending{}}
}

// Edit returns the number's record, and saves what the caller changes in it.
func (p *Peer) Edit() *record.Peer {
	r := p.Record()
	// The index changes once a day at most, and then at its end rather than in the order of the numbers.
	if least := p.Tx.After(max(p.Settings.Retention, p.Settings.DuplicateWindow) + day); r.Due < least {
		r.Due = least + int64(day)
	}
	p.Tx.Peers.Put(r)
	return r
}

// NextMessageID returns the id of a new CoAP message to the number.
func (p *Peer) NextMessageID() int32 {
	r := p.Edit()
	r.MessageId = (r.MessageId + 1) % (1 << 16)
	return int32(r.MessageId)
}

// MaxParts returns the parts that one CoAP message to the number may have.
func (p *Peer) MaxParts() int { return cmp.Or(int(p.Device.GetMaxParts()), p.Settings.MaxParts) }

// Emit stores an event about the number.
func (p *Peer) Emit(e *pb.Event) {
	e.Endpoint, e.Number = p.Device.GetEndpoint(), p.Number
	p.Tx.Emit(e)
}

// Notice raises a notice about the number.
func (p *Peer) Notice(n *pb.Notice) {
	n.Detail = store.Text(n.Detail)
	p.Emit(&pb.Event{Kind: &pb.Event_Notice{Notice: n}})
}

// ThrottledNotice raises a notice unless the number has raised one of its kind
// within this minute, so that a flood of SMS is no flood of events.
func (p *Peer) ThrottledNotice(n *pb.Notice) {
	r, minute := p.Edit(), p.Tx.Now().Unix()/60
	if r.Noticed[int32(n.Kind)] == minute {
		return
	}
	if r.Noticed == nil {
		r.Noticed = map[int32]int64{}
	}
	r.Noticed[int32(n.Kind)] = minute
	p.Notice(n)
}

// AnswerFailed reports an answer that no caller is there to hear the refusal of.
func (p *Peer) AnswerFailed(err error) {
	if err != nil {
		p.ThrottledNotice(&pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_ANSWER_FAILED, Detail: err.Error()})
	}
}

// DropInsecure counts and reports a forged, replayed, damaged or unprotected message.
func (p *Peer) DropInsecure(why string, parts int) {
	p.Tx.EditMeta().Dropped.Security += int64(parts)
	p.Edit().Wasted += int64(parts)
	p.ThrottledNotice(&pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_SECURITY, Detail: why})
}

// Admitted reports whether the number may send anything.
func (p *Peer) Admitted() bool { return p.Device != nil || p.Settings.Allows(p.Number) }

func trafficKey(hour time.Time, bearer string) string {
	return strconv.FormatInt(hour.Unix(), 10) + " " + bearer
}

// LookUpTraffic foresees the look-up of Traffic.
func LookUpTraffic(tx *store.Tx, bearer string) {
	tx.Traffic.Get(trafficKey(tx.Wall(tx.After(0)).Truncate(time.Hour), bearer))
}

// Traffic returns a bearer's counts for this hour, and saves what the caller changes in them.
func (p *Peer) Traffic(bearer string) *record.Traffic {
	now := p.Tx.Wall(p.Tx.After(0))
	hour := now.Truncate(time.Hour)
	key := trafficKey(hour, bearer)
	t := p.Tx.Traffic.Get(key)
	if t == nil {
		left := hour.Add(time.Hour).Sub(now)
		t = &record.Traffic{Key: key, Hour: hour.UnixNano(), Bearer: bearer, CountsUsage: true, Due: p.Tx.After(left + p.Settings.Retention)}
	}
	t.Usage, t.CountsUsage = usageOf(t), true
	p.Tx.Traffic.Put(t)
	return t
}

// CheckDestination refuses a number that no SMS may be sent to.
func (p *Peer) CheckDestination() error {
	if !isNumber(p.Number) {
		return refusal.New(pb.Reason_REASON_DESTINATION_FORBIDDEN, "%q is a sender's name, not a number, so it cannot receive SMS", p.Number)
	}
	list := p.Settings.Destinations
	if len(list) > 0 && !slices.ContainsFunc(list, func(prefix string) bool { return settings.HasPrefix(p.Number, prefix) }) {
		return refusal.New(pb.Reason_REASON_DESTINATION_FORBIDDEN, "%s has none of the prefixes in the setting destinations", p.Number)
	}
	return nil
}

func isNumber(s string) bool {
	digits := strings.TrimPrefix(s, "+")
	return digits != "" && strings.TrimLeft(digits, "0123456789") == ""
}
