package store

import (
	"cmp"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Operations is the table of operations.
type Operations struct {
	*Table[int64, *record.Operation]
	queue, idempotencyKey, token *index[int64, *record.Operation]
}

func newOperations(t *Table[int64, *record.Operation]) Operations {
	return Operations{t, t.longIndexOn("queue"), t.indexOn("idempotency_key"), t.indexOn("token")}
}

// ByIdempotencyKey returns the operation with a key, or nil.
func (t Operations) ByIdempotencyKey(key string) *record.Operation {
	return t.idempotencyKey.first(key)
}

// ByLease returns the operation whose id a lease begins with, if that has ever been leased; or nil.
func (t Operations) ByLease(lease string) *record.Operation {
	prefix, _, _ := strings.Cut(lease, "-")
	id, _ := strconv.ParseInt(prefix, 10, 64)
	if op := t.Get(id); op.GetLease() != "" {
		return op
	}
	return nil
}

// Head returns the oldest operation in a queue, or nil.
func (t Operations) Head(queue string) *record.Operation {
	return t.queue.first(queue)
}

// InQueue returns a queue's operations in order.
func (t Operations) InQueue(queue string) []*record.Operation {
	return t.queue.all(queue)
}

// Running returns the running operations of the queues whose names have a prefix and come after a name.
func (t Operations) Running(prefix, after string, limit int) []*record.Operation {
	return t.where("queue > ? AND queue < ? AND state = 2 ORDER BY queue LIMIT ?", max(prefix, after), prefix+afterAll, limit)
}

// RunningFor returns the running operations in the queues of an endpoint, or of a number that has none.
func (t Operations) RunningFor(endpoint, number string) []*record.Operation {
	running := func(op *record.Operation) bool { return op.Api.State == pb.OperationState_OPERATION_STATE_RUNNING }
	var found []*record.Operation
	for _, queue := range Queues(endpoint, number) {
		found = append(found, t.search(queue, running, "state = 2 ORDER BY id")...)
	}
	return found
}

// QueueLength counts a queue's operations.
func (t Operations) QueueLength(queue string) int { return len(t.queue.keys(queue)) }

// shortQueue is the longest queue that is searched in memory. The database searches a longer one without decoding it.
const shortQueue = 8

// search returns the operations in a queue that meet a condition, which is given both in Go and in SQL.
func (t Operations) search(queue string, meets func(*record.Operation) bool, condition string, args ...any) []*record.Operation {
	if t.QueueLength(queue) <= shortQueue {
		return slices.DeleteFunc(t.InQueue(queue), func(op *record.Operation) bool { return !meets(op) })
	}
	if t.tx.lookingAhead {
		return nil
	}
	return t.where("queue = ? AND "+condition, append([]any{queue}, args...)...)
}

// Replaceable returns the operations in a queue with a replace key.
func (t Operations) Replaceable(queue, key string) []*record.Operation {
	return t.search(queue, func(op *record.Operation) bool { return key != "" && op.Api.Spec.GetReplaceKey() == key }, "replace_key = ? ORDER BY id", key)
}

// Waker returns, of the operations in a queue after an id that are to wake its
// device, the one that can wait longest; or nil.
func (t Operations) Waker(queue string, after int64) *record.Operation {
	wakes := func(op *record.Operation) bool { return op.Api.Id > after && op.Wakes }
	found := t.search(queue, wakes, "id > ? AND wakes IS NOT NULL ORDER BY due DESC, id LIMIT 1", after)
	if len(found) == 0 {
		return nil
	}
	return slices.MaxFunc(found, func(a, b *record.Operation) int { return cmp.Compare(operationDue(a), operationDue(b)) })
}

// HostDue returns the oldest operations that wait for one host, or for any if that is "".
func (t Operations) HostDue(host string, limit int) []*record.Operation {
	return t.where("host_due = ? ORDER BY id LIMIT ?", hostKey(host), limit)
}

// ByToken returns the operations that use a token, the newest first.
func (t Operations) ByToken(token []byte) []*record.Operation {
	found := t.token.all(hex.EncodeToString(token))
	slices.Reverse(found)
	return found
}

// ByMessageID returns the newest operation whose message to a number has an id, or nil.
func (t Operations) ByMessageID(number string, id int32) *record.Operation {
	return t.first("number = ? AND message_id = ? ORDER BY id DESC", number, id)
}

// Tokenless returns the newest operation that has sent a number a request without a token, or nil.
func (t Operations) Tokenless(number string) *record.Operation {
	return t.first("number = ? AND message_id IS NOT NULL AND token IS NULL ORDER BY id DESC", number)
}

// Asked reports whether a kept operation has sent CoAP to a number.
func (t Operations) Asked(number string) bool {
	return t.first("number = ? AND message_id IS NOT NULL", number) != nil
}

// ofNumber is the condition that an operation is for a number, which it takes twice.
const ofNumber = "id IN (SELECT id FROM operations WHERE number = ? UNION SELECT operation FROM messages WHERE number = ?)"

// List returns the operations after an id, in order: of an endpoint, else of a
// number, else all.
func (t Operations) List(endpoint, number string, includeDone bool, after int64, limit int) []*record.Operation {
	condition, args := "id > ?", []any{after}
	if endpoint != "" {
		condition, args = condition+" AND endpoint = ?", append(args, endpoint)
	} else if number != "" {
		condition += " AND " + ofNumber
		args = append(args, number, number)
	}
	if !includeDone {
		condition += " AND state < 4"
	}
	return t.where(condition+" ORDER BY id LIMIT ?", append(args, limit)...)
}

// Latest returns an endpoint's newest operations.
func (t Operations) Latest(endpoint string, limit int) []*record.Operation {
	return t.where("endpoint = ? ORDER BY id DESC LIMIT ?", endpoint, limit)
}

// Batch counts a batch's operations by state.
func (t Operations) Batch(name string) map[pb.OperationState]int64 {
	t.flush()
	counts := map[pb.OperationState]int64{}
	var state, n int64
	t.tx.session.each("SELECT state, COUNT(*) FROM operations WHERE batch = ? GROUP BY state",
		[]any{name}, []any{&state, &n}, func() { counts[pb.OperationState(state)] = n })
	return counts
}

// Messages is the outbox, and the log of all SMS.
type Messages struct {
	*Table[int64, *record.Message]
	inboundKey *index[int64, *record.Message]
}

func newMessages(t *Table[int64, *record.Message]) Messages {
	return Messages{t, t.indexOn("inbound_key")}
}

// Sending returns the messages that the bearers of all instances have in hand.
func (t Messages) Sending() []*record.Message { return t.where("owner IS NOT NULL") }

// DueAt returns the messages that are due at exactly one time, in order.
func (t Messages) DueAt(due int64) []*record.Message { return t.where("due = ? ORDER BY id", due) }

// SendingBy returns the messages that an instance has handed to its bearers.
func (t Messages) SendingBy(instance string) []*record.Message { return t.where("owner = ?", instance) }

// Unsealed returns the messages to a number that wait for a secure session.
func (t Messages) Unsealed(number string) []*record.Message {
	return t.where("unsealed = ? ORDER BY id", number)
}

// Seen reports whether an inbound message with a key is kept.
func (t Messages) Seen(key string) bool { return t.inboundKey.first(key) != nil }

// Latest returns the newest messages to and from a number.
func (t Messages) Latest(number string, limit int) []*record.Message {
	return t.where("number = ? ORDER BY id DESC LIMIT ?", number, limit)
}

// Events is the event log.
type Events struct{ *Table[int64, *pb.Event] }

// After returns the events after an id, in order.
func (t Events) After(id int64, limit int) []*pb.Event {
	return t.where("id > ? ORDER BY id LIMIT ?", id, limit)
}

// Latest returns the newest events on an endpoint, or on a number that has
// none, apart from those of operations and plain SMS.
func (t Events) Latest(subject string, limit int) []*pb.Event {
	return t.where("subject = ? ORDER BY id DESC LIMIT ?", subject, limit)
}

// Exchanges is the table of CoAP messages from devices.
type Exchanges struct {
	*Table[int64, *record.Exchange]
	digest *index[int64, *record.Exchange]
}

func newExchanges(t *Table[int64, *record.Exchange]) Exchanges {
	return Exchanges{t, t.indexOn("digest")}
}

// ByKey returns the exchange with a key, or nil.
func (t Exchanges) ByKey(key string) *record.Exchange { return t.digest.first(key) }

// Observers returns the exchanges through which a number observes the host.
func (t Exchanges) Observers(number string) []*record.Exchange {
	return t.where("observer = ?", number)
}

// Devices is the table of devices.
type Devices struct {
	*Table[string, *record.Device]
	number, location *index[string, *record.Device]
}

func newDevices(t *Table[string, *record.Device]) Devices {
	return Devices{t, t.indexOn("number"), t.indexOn("location")}
}

// ByNumber returns the device with a number, or nil.
func (t Devices) ByNumber(number string) *record.Device { return t.number.first(number) }

// ByLocation returns the device registered at a location, or nil.
func (t Devices) ByLocation(location string) *record.Device {
	return t.location.first(ShortKey(location))
}

// afterAll sorts after every character of a name.
const afterAll = "\U0010FFFF"

// List returns the devices after an endpoint whose endpoints have a prefix, in order.
func (t Devices) List(prefix, after string, limit int) []*record.Device {
	return t.where("endpoint >= ? AND endpoint <> ? AND endpoint < ? ORDER BY endpoint LIMIT ?",
		max(prefix, after), after, prefix+afterAll, limit)
}

// ListByNumber is List for numbers.
func (t Devices) ListByNumber(prefix, after string, limit int) []*record.Device {
	return t.where("number >= ? AND number <> ? AND number < ? ORDER BY number LIMIT ?",
		max(prefix, after), after, prefix+afterAll, limit)
}

// Observations is the table of observations, and of tokens that were Reset.
type Observations struct {
	*Table[string, *record.Observation]
}

// ObservationKey names the observation of a number with a token.
func ObservationKey(number string, token []byte) string {
	return number + " " + hex.EncodeToString(token)
}

// ByToken returns the record of a number's token, which has no Api if it has ended; or nil.
func (t Observations) ByToken(number string, token []byte) *record.Observation {
	return t.Get(ObservationKey(number, token))
}

// ByID returns the live observation with an id, or nil.
func (t Observations) ByID(id int64) *record.Observation { return t.first("id = ?", id) }

// List returns the live observations after an id, in order: of a number, or all.
func (t Observations) List(number string, after int64, limit int) []*record.Observation {
	if number == "" {
		return t.where("id > ? ORDER BY id LIMIT ?", after, limit)
	}
	return t.where("number = ? AND id > ? ORDER BY id LIMIT ?", number, after, limit)
}

// Transfers is the table of devices' block-wise transfers.
type Transfers struct {
	*Table[string, *record.Transfer]
}

// Beyond returns a number's transfers apart from the newest n.
func (t Transfers) Beyond(number string, n int) []*record.Transfer {
	return t.where("number = ? ORDER BY due DESC LIMIT 16 OFFSET ?", number, n)
}

// Assemblies is the table of concatenated messages that are being joined.
type Assemblies struct {
	*Table[string, *record.Assembly]
}

// Beyond returns a number's incomplete messages apart from the newest n.
func (t Assemblies) Beyond(number string, n int) []*record.Assembly {
	return t.where("number = ? ORDER BY expires DESC LIMIT 16 OFFSET ?", number, n)
}

// Oldest returns the oldest incomplete message, or nil.
func (t Assemblies) Oldest() *record.Assembly { return t.first("expires IS NOT NULL ORDER BY expires") }
