package modem

import (
	"context"
	"log/slog"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
)

// Bearer sends and receives single short messages. Its methods may be called
// from any goroutine.
//
// Each implementation has an Open(*url.URL, Options) that checks the URL and
// takes the local resources (a serial port, a webhook's socket), so that a
// mistake shows at start-up. Everything that can mend itself is left to Run.
type Bearer interface {
	// Run keeps the link up until ctx ends, reconnecting by itself, and hands
	// all that arrives to sink. It is called once, and returns when its
	// goroutines have.
	Run(ctx context.Context, sink Sink)

	// Send submits one short message and waits for the SMSC's verdict. It does
	// not retry. Every error is a *SendError. While the link is down it fails
	// at once with Retry.
	Send(ctx context.Context, m Outbound) (Receipt, error)

	// Capabilities is fixed from Open on.
	Capabilities() Capabilities

	// Status reports the last known state, without I/O.
	Status() Status

	// Close frees what Open took. It is called after Run has returned, or in
	// its place.
	Close() error
}

// Recaller is a Bearer that can take a message back from the SMSC.
type Recaller interface {
	// Recall returns nil only if the SMSC confirms that it has removed the
	// message, and so will never deliver it.
	Recall(ctx context.Context, to string, r Receipt) error
}

// Options are the settings that every bearer's Open takes.
type Options struct {
	// Logger receives the bearer's diagnostics. Nil discards them.
	Logger *slog.Logger
	// Trace logs the protocol dialogue too, with secrets masked.
	Trace bool
	// MayBeAbsent lets Open succeed although the bearer's device is not plugged
	// in. The bearer is then Down until the device appears.
	MayBeAbsent bool
}

// Sink takes what a bearer receives. Its methods may be called concurrently.
//
// Receive and Report return nil only once the message is on disk. Until then
// the bearer neither acknowledges nor deletes it; after an error it leaves the
// message with the modem or the SMSC, to be offered again.
type Sink interface {
	Receive(ctx context.Context, m Inbound) error
	Report(ctx context.Context, r Report) error
	// StatusChanged says that Status().State is new. It does not block.
	StatusChanged()
}

// Outbound is one short message to send.
type Outbound struct {
	// To is "+" and digits for an international number, else digits alone.
	To   string
	Part sms.Part
	// Validity is how long the SMSC may hold the message; zero leaves that to
	// the SMSC. A bearer rounds it down to its format, but not below the
	// format's least value.
	Validity time.Duration
	// WantReport asks for a status report. A bearer without reports ignores it.
	WantReport bool
}

// Receipt is the SMSC's acceptance of an Outbound.
type Receipt struct {
	// ID equals the ID of the reports on this message, also after a restart.
	// It need not be unique where the protocol has no message id: the caller
	// keeps a queue for each value.
	ID string
	// Handle is how the SMSC itself names the message, where ID has lost that
	// spelling. Only Recall reads it.
	Handle string
}

// Inbound is one short message that arrived.
type Inbound struct {
	// From is "+" and digits, digits alone, or an alphanumeric sender's name.
	From string
	// To is the number it was sent to, where the protocol tells.
	To   string
	Part sms.Part
	// Time is the SMSC's time stamp, or zero.
	Time time.Time
	// Relayed says that Time may instead be a relay's, from after any delay in
	// the network, and so does not tell which message was sent first.
	Relayed bool
	// Key is the same each time this very message is offered, and differs for
	// any other. It is empty where the protocol gives no way to tell.
	Key string
	// Fault, if set, says why the message could not be decoded. Raw then holds
	// it as it came, and the other fields hold what is known.
	Fault string
	Raw   []byte
	// National is set if the network gave From the national type of number, so
	// that its digits lack the country code.
	National bool
}

// Report is a status report on one Outbound.
type Report struct {
	// ID is that of the Receipt. A report may come before Send has returned.
	ID    string
	State Delivery
	// Detail gives the network's cause in words.
	Detail string
	// Submitted is when the SMSC accepted the message, or zero. It picks among
	// messages that share an ID.
	Submitted time.Time
	// OtherID is a second id that the report gives, as an SMPP receipt may in
	// its text. It is tried if ID matches no message.
	OtherID string
	// To is the message's recipient in the form of Inbound.From, or empty if the
	// report does not tell. A report never matches a message to another number.
	To string
	// National says of To what Inbound.National says of From.
	National bool
	// Uncertain says that the network gave the message up without knowing
	// whether it arrived. Such a report does not prove that it had no effect.
	Uncertain bool
}

// Delivery is what a Report says.
type Delivery uint8

// The delivery states. All but Pending are final.
const (
	// Pending means that the SMSC still holds the message.
	Pending Delivery = iota + 1
	// Delivered means that the handset took it.
	Delivered
	// Lapsed means that the SMSC gave up for a cause that may pass, such as
	// the end of the validity period.
	Lapsed
	// Undeliverable means that sending it again would fail again.
	Undeliverable
)

// Capabilities says what a bearer can carry. Its Send refuses anything else
// with Rejected, and never alters a message.
type Capabilities struct {
	// Binary is set if it carries 8-bit data.
	Binary bool
	// UCS2 is set if it carries UCS-2 text.
	UCS2 bool
	// Header is set if it carries a user data header: ports and concatenation.
	Header bool
	// HeaderNeedsBinary limits Header to messages of 8-bit data.
	HeaderNeedsBinary bool
	// LongText is, for a bearer that carries no header on text and whose provider
	// splits text itself, the most characters that one Part may hold. Zero means
	// one short message. If the bearer carries 8-bit data but no header on that
	// either, it splits such data too, and LongText counts its octets.
	LongText int
	// Class is set if it carries the message class in TP-DCS, and TP-PID.
	Class bool
	// Reports is set if it brings status reports.
	Reports bool
	// KeepsSpaces is set if white space at both ends of a text survives.
	KeepsSpaces bool
	// Window is how many calls of Send may usefully be under way, at least 1.
	Window int
	// Sender is the number that recipients see, where the bearer chooses it.
	Sender string
	// LooseValidity is set if Outbound.Validity does not bind the SMSC, so that
	// a message may arrive after it.
	LooseValidity bool
	// ReportAdvice names the setting to check when reports match no message.
	ReportAdvice string
	// NoPID limits Class to the message class: TP-PID is always 0.
	NoPID bool
	// Carrier is set for the API of the SIMs' own carrier. It reaches only the
	// account's SIMs, whose plans may include few SMS, and it reports on all
	// messages of the account, whether a report was asked for or not.
	Carrier bool
}

// HeaderOn reports whether a message in the alphabet may have a user data header.
func (c Capabilities) HeaderOn(a sms.Alphabet) bool {
	return c.Header && (a == sms.Binary || !c.HeaderNeedsBinary)
}

// State is the state of a bearer's link.
type State uint8

// The link states.
const (
	// Connecting is the state from Open until the first attempt has ended.
	Connecting State = iota
	// Ready means that Send can succeed.
	Ready
	// Down means that the bearer is trying to recover; Status.Detail says from what.
	Down
)

// Status describes a bearer to its operator. It holds no secret.
type Status struct {
	State State
	// Detail says why the bearer is not Ready, and what would mend that. While
	// it is Ready, Detail is empty or a warning.
	Detail string
	// Radio is nil for a bearer that is no modem.
	Radio *Radio
}

// Radio is what a modem tells about itself and its network. A field is zero
// where it does not tell.
type Radio struct {
	Model string
	IMEI  string
	// Registration is "home", "roaming", "searching", "denied", "none" or "unknown".
	Registration string
	Operator     string
	// SignalDBm is the received signal strength.
	SignalDBm int
	// SMSC is the service centre's number.
	SMSC string
	// StoreUsed and StoreSize count the slots of the modem's message store.
	StoreUsed, StoreSize int
}
