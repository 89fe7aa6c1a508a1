// Package route chooses the bearers that may carry a message.
//
// A message is not given to a bearer. It waits in a lane, which names the
// bearers that may take it, best first, and each bearer takes from its lanes
// when it has room. So a pool shares work by each member's speed, and nothing
// is stranded with a bearer that fails.
package route

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Bearer is a bearer with its place in the routing.
type Bearer struct {
	// Name is unique, and Kind is the scheme of its URL.
	Name, Kind string
	// Bearer is nil for one that only other instances have.
	Bearer modem.Bearer
	// Sender is the number that devices see, if the bearer does not know it.
	Sender string
	// Prefixes are the destinations that it serves; none means all.
	Prefixes []string
	// Priority orders bearers with equally long prefixes: the lowest goes first.
	Priority int
	// Rate caps the parts that it sends a second; 0 means no cap.
	Rate float64
	// Price and InboundPrice are what a part costs, in millionths of Currency.
	Price, InboundPrice int64
	Currency            string

	can modem.Capabilities
	// readyElsewhere says that another instance can send by it.
	readyElsewhere bool
	// The copies of a bearer share these.
	health    *health
	listening *listening
}

// Capabilities says what a bearer of a Table can carry.
func (b *Bearer) Capabilities() modem.Capabilities { return b.can }

// Identity stands for the number that devices see. Bearers with the same
// identity can stand in for each other.
func (b *Bearer) Identity() string { return cmp.Or(b.Sender, b.Name) }

func (b *Bearer) linkUp() bool { return b.Bearer != nil && b.Bearer.Status().State == modem.Ready }

// Ready reports whether the bearer can send.
func (b *Bearer) Ready() bool {
	return b.readyElsewhere || b.Bearer != nil && b.Status().State == modem.Ready
}

// keepsRank reports whether worse bearers must leave it its messages. One that
// is still on its first attempt does, or every start would give the waiting
// messages, and their devices for good, to whichever bearer logs in fastest. So
// does one that is due a probe, or it would never get one.
func (b *Bearer) keepsRank() bool {
	if b.readyElsewhere || b.Bearer == nil {
		return b.readyElsewhere
	}
	cause, probeDue := b.health.refusing()
	return b.Bearer.Status().State != modem.Down && (cause == "" || probeDue)
}

// CanRecall reports whether one of this instance's bearers can take a message back from the SMSC.
func (b *Bearer) CanRecall() bool {
	_, can := b.Bearer.(modem.Recaller)
	return can
}

// Table holds the bearers.
type Table struct {
	// bearers are this instance's, and all adds those of the others.
	bearers []*Bearer
	all     atomic.Pointer[[]*Bearer]
}

var validName = regexp.MustCompile(`^[\w.+-]{1,64}$`)

// NewTable checks the bearers' names, prefixes and rates.
func NewTable(bearers []Bearer) (*Table, error) {
	t := &Table{}
	t.all.Store(&t.bearers)
	for _, b := range bearers {
		if !validName.MatchString(b.Name) {
			return nil, fmt.Errorf("bearer name %q is not made of up to 64 letters, digits and ._+-", b.Name)
		}
		if t.Named(b.Name) != nil {
			return nil, fmt.Errorf("two bearers are named %s", b.Name)
		}
		if !(b.Rate >= 0) {
			return nil, fmt.Errorf("bearer %s: rate %v is not a number from 0 up", b.Name, b.Rate)
		}
		b.can = b.Bearer.Capabilities()
		b.health, b.listening = &health{}, &listening{since: time.Now()}
		b.Sender = cmp.Or(b.Sender, b.can.Sender)
		b.Prefixes = slices.Clone(b.Prefixes)
		for i, written := range b.Prefixes {
			var err error
			if b.Prefixes[i], err = settings.Prefix(written); err != nil {
				return nil, fmt.Errorf("bearer %s: %w", b.Name, err)
			}
		}
		t.bearers = append(t.bearers, &b)
	}
	return t, nil
}

// Bearers returns this instance's bearers in the order they were given.
func (t *Table) Bearers() []*Bearer { return t.bearers }

// Named returns the bearer with a name, or nil.
func (t *Table) Named(name string) *Bearer {
	for _, b := range *t.all.Load() {
		if b.Name == name {
			return b
		}
	}
	return nil
}

// HasIdentity reports whether any bearer has an identity.
func (t *Table) HasIdentity(identity string) bool {
	return slices.ContainsFunc(*t.all.Load(), func(b *Bearer) bool { return b.Identity() == identity })
}

// Demand is what a message asks of a bearer.
type Demand struct {
	Number string
	// Whole is the message before it is split into Segments parts.
	Whole    sms.Part
	Segments int
	// Report is set if it cannot do without a status report.
	Report bool
	// Names, if any, are the only bearers that the recipient accepts.
	Names []string
	// Identity, if a bearer still has it, is the only sender that the recipient accepts.
	Identity string
	// NotServedBy are the bearers that have said that they cannot reach the number.
	NotServedBy []string
}

// Lane returns the lane for a demand, and the identity of its bearers if they
// all have the same. Its refusal says why each bearer was passed over.
func (t *Table) Lane(d Demand) (lane, identity string, err error) {
	if !t.HasIdentity(d.Identity) {
		d.Identity = ""
	}
	var fit []*Bearer
	var reasons []string
	for _, b := range *t.all.Load() {
		if reason := b.lacks(d); reason != "" {
			reasons = append(reasons, b.Name+" "+reason)
		} else {
			fit = append(fit, b)
		}
	}
	if len(fit) == 0 {
		return "", "", refusal.New(pb.Reason_REASON_NO_BEARER, "no bearer can carry this to %s: %s",
			d.Number, cmp.Or(strings.Join(reasons, "; "), "none is configured"))
	}
	rank := func(a, b *Bearer) int {
		return cmp.Or(cmp.Compare(b.match(d.Number), a.match(d.Number)), cmp.Compare(a.Priority, b.Priority))
	}
	slices.SortStableFunc(fit, rank)
	lane, identity = fit[0].Name, fit[0].Identity()
	for i, b := range fit[1:] {
		if rank(fit[i], b) == 0 {
			lane += "," + b.Name
		} else {
			lane += ";" + b.Name
		}
		if b.Identity() != identity {
			identity = ""
		}
	}
	return lane, identity, nil
}

// First returns a lane's best bearer, or nil if that is gone.
func (t *Table) First(lane string) *Bearer {
	if end := strings.IndexAny(lane, ",;"); end >= 0 {
		lane = lane[:end]
	}
	return t.Named(lane)
}

// Takes reports whether a bearer is to take from a lane: it is in it, and every
// bearer of a better rank is down.
func (t *Table) Takes(name, lane string) bool {
	for rank := range strings.SplitSeq(lane, ";") {
		names := strings.Split(rank, ",")
		if slices.Contains(names, name) {
			return true
		}
		if slices.ContainsFunc(names, func(n string) bool { b := t.Named(n); return b != nil && b.keepsRank() }) {
			return false
		}
	}
	return false
}

// HasPartner reports whether another bearer of the same rank in a lane is ready.
func (t *Table) HasPartner(name, lane string) bool {
	for rank := range strings.SplitSeq(lane, ";") {
		if names := strings.Split(rank, ","); slices.Contains(names, name) {
			return slices.ContainsFunc(names, func(n string) bool { b := t.Named(n); return n != name && b != nil && b.keepsRank() })
		}
	}
	return false
}

// match returns the digits in the longest of b's prefixes that a number has: 0
// if b serves all numbers, and -1 if it does not serve this one.
func (b *Bearer) match(number string) int {
	if len(b.Prefixes) == 0 {
		return 0
	}
	longest := -1
	for _, prefix := range b.Prefixes {
		if settings.HasPrefix(number, prefix) {
			longest = max(longest, len(strings.TrimPrefix(prefix, "+")))
		}
	}
	return longest
}

// lacks says why b cannot meet a demand, or returns "".
func (b *Bearer) lacks(d Demand) string {
	can, alphabet := b.can, d.Whole.Alphabet()
	switch {
	case len(d.Names) > 0 && !slices.Contains(d.Names, b.Name):
		return "is not among the device's bearers"
	case len(d.Names) == 0 && b.match(d.Number) < 0:
		return "does not serve that prefix"
	case slices.Contains(d.NotServedBy, b.Name):
		return "does not have that number in its account"
	case d.Identity != "" && d.Identity != b.Identity():
		return "does not send as " + d.Identity + ", the sender that the device knows"
	case alphabet == sms.Binary && !can.Binary:
		return "carries only text, so the device needs a text encoding"
	case alphabet == sms.UCS2 && !can.UCS2:
		return "carries no UCS-2"
	case len(d.Whole.Header) > 0 && !can.Header:
		return "carries no header, which ports need"
	case len(d.Whole.Header) > 0 && !can.HeaderOn(alphabet):
		return "carries a header, which ports need, only on 8-bit data"
	case d.Segments > 1 && !can.HeaderOn(alphabet) && characters(d.Whole) > can.LongText:
		return "carries no message of that length"
	case (d.Whole.PID != 0 || sms.ClassOf(d.Whole.DCS) != sms.NoClass) && !can.Class:
		return "carries no message class"
	case d.Whole.PID != 0 && can.NoPID:
		return "carries no protocol identifier (TP-PID)"
	case d.Report && !can.Reports:
		return "brings no status reports"
	case !can.KeepsSpaces && hasOuterSpace(d.Whole):
		return "trims white space from the ends of a text"
	}
	return ""
}

func characters(p sms.Part) int {
	if p.Alphabet() == sms.UCS2 {
		return len(p.Data) / 2
	}
	return len(p.Data)
}

func hasOuterSpace(p sms.Part) bool {
	text, ok := p.Text()
	return ok && strings.TrimSpace(text) != text
}
