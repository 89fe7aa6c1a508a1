package store

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// tables are those of the migrations, with the queries that their indexes serve.
type tables struct {
	Operations   Operations
	Messages     Messages
	Events       Events
	Exchanges    Exchanges
	Devices      Devices
	Staged       StagedDevices
	Observations Observations
	Transfers    Transfers
	Assemblies   Assemblies
	Jobs         Jobs
	JobResults   JobResults
	JobLists     *Table[int64, *record.JobList]
	Peers        Peers
	Receipts     Receipts
	Traffic      *Table[string, *record.Traffic]
	Usage        Usage
	Keyrings     *Table[string, *record.Keyring]
	Associations *Table[string, *record.Association]
	Consumers    *Table[string, *record.Consumer]
	Listeners    *Table[int64, *record.Listener]
	BridgePorts  *Table[string, *record.BridgePort]
	meta         *Table[int64, *record.Meta]
}

func newTables(tx *Tx) tables {
	return tables{
		Operations: newOperations(newTable(tx, layout[int64, *record.Operation]{
			name: "operations", key: "id", keyOf: func(r *record.Operation) int64 { return r.Api.Id },
			columns: []string{
				"due", "state", "endpoint", "number", "queue", "wakes", "replace_key", "host_due",
				"idempotency_key", "token", "message_id", "batch",
			},
			values: func(r *record.Operation) []any {
				// The number is for answers, and for lists that neither the endpoint
				// nor the operation's one message can serve.
				byMessage := r.Goal == record.Goal_GOAL_ACCEPTED && r.Message != 0
				byNumber := r.Request != nil || r.Api.Endpoint == "" && !byMessage
				return []any{
					when(!r.Api.Done, operationDue(r)), int64(r.Api.State),
					orNull(r.Api.Endpoint), when(byNumber, r.Api.Number), orNull(r.Queue),
					when(r.Wakes, int64(1)), orNull(r.Api.Spec.GetReplaceKey()), when(r.HostDue, hostKey(r.Host)),
					orNull(r.Api.Spec.GetIdempotencyKey()), orNull(hex.EncodeToString(r.Request.GetToken())),
					when(r.Request != nil, int64(r.Request.GetMessageId())), orNull(r.Api.Batch),
				}
			},
			lookUp: (*Tx).LookUpOperation,
			topics: func(tx *Tx, r *record.Operation) {
				tx.signal(OperationTopic(r.Api.Id))
				if r.HostDue || r.Lease != "" {
					tx.signal(LeasesTopic)
				}
			},
		})),
		Messages: newMessages(newTable(tx, layout[int64, *record.Message]{
			name: "messages", key: "id", keyOf: func(r *record.Message) int64 { return r.Api.Id },
			columns: []string{"due", "number", "lane", "priority", "owner", "unsealed", "inbound_key", "operation"},
			values: func(r *record.Message) []any {
				return []any{
					orNull(r.Due), r.Api.Number, when(inLane(r), r.Lane), r.Priority(),
					orNull(r.Owner), unsealedColumn(r), orNull(r.Key),
					orNull(r.Api.OperationId),
				}
			},
			lookUp: func(tx *Tx, r *record.Message) {
				if r.Stage != record.Stage_STAGE_DONE {
					tx.LookUpMessage(r)
				}
			},
			topics: func(tx *Tx, r *record.Message) {
				if inLane(r) {
					tx.signal(OutboxTopic)
				}
			},
		})),
		Events: Events{newTable(tx, layout[int64, *pb.Event]{
			name: "events", key: "id", keyOf: (*pb.Event).GetId,
			columns: []string{"subject"},
			values: func(e *pb.Event) []any {
				// A timeline takes operations and SMS from their own tables.
				return []any{when(e.GetOperation() == nil && e.GetSms() == nil, orNull(cmp.Or(e.Endpoint, e.Number)))}
			},
		})},
		Exchanges: newExchanges(newTable(tx, layout[int64, *record.Exchange]{
			name: "exchanges", key: "id", keyOf: (*record.Exchange).GetId,
			columns: []string{"due", "digest", "observer"},
			values: func(r *record.Exchange) []any {
				return []any{earlier(r.AckTime, r.ExpireTime), r.Key, when(r.Observer != nil, r.Number)}
			},
		})),
		Devices: newDevices(newTable(tx, layout[string, *record.Device]{
			name: "devices", key: "endpoint", keyOf: func(r *record.Device) string { return r.Api.Endpoint },
			columns: []string{"due", "number", "location", "health", "search", "labels"},
			values: func(r *record.Device) []any {
				registration := r.Api.Registration
				due := earlier(r.AwakeUntil, RegistrationEnd(r))
				health, search, labels := filterColumns(r)
				return []any{orNull(due), orNull(r.Api.Number), orNull(ShortKey(registration.GetLocation())), health, search, labels}
			},
			lookUp: func(tx *Tx, r *record.Device) { tx.LookUpDevice(r.Api.Endpoint) },
		})),
		Staged: newStagedDevices(tx),
		Observations: Observations{newTable(tx, layout[string, *record.Observation]{
			name: "observations", key: "name", keyOf: (*record.Observation).GetKey,
			columns: []string{"due", "id", "number"},
			values: func(r *record.Observation) []any {
				return []any{orNull(r.Due), orNull(r.Api.GetId()), orNull(r.Api.GetNumber())}
			},
		})},
		Transfers: Transfers{newTable(tx, layout[string, *record.Transfer]{
			name: "transfers", key: "name", keyOf: (*record.Transfer).GetKey,
			columns: []string{"due", "number"},
			values:  func(r *record.Transfer) []any { return []any{r.Due, r.Number} },
		})},
		Assemblies: Assemblies{newTable(tx, layout[string, *record.Assembly]{
			name: "assemblies", key: "name", keyOf: (*record.Assembly).GetKey,
			columns: []string{"due", "number", "expires"},
			values: func(r *record.Assembly) []any {
				incomplete := len(r.Fragments) > 0
				return []any{earlier(r.GraceTime, r.ExpireTime), when(incomplete, r.Number), when(incomplete, r.ExpireTime)}
			},
		})},
		Jobs: newJobs(tx), JobResults: newJobResults(tx), JobLists: newJobLists(tx),
		Peers: Peers{newTable(tx, layout[string, *record.Peer]{
			name: "peers", key: "number", keyOf: (*record.Peer).GetNumber,
			columns: []string{"due"}, values: onlyDue[*record.Peer],
			lookUp: func(tx *Tx, r *record.Peer) { tx.Devices.ByNumber(r.Number) },
		})},
		Receipts: Receipts{newTable(tx, layout[string, *record.Receipt]{
			name: "receipts", key: "name", keyOf: (*record.Receipt).GetKey,
			columns: []string{"due"}, values: onlyDue[*record.Receipt],
		})},
		Traffic: newTable(tx, layout[string, *record.Traffic]{
			name: "traffic", key: "name", keyOf: (*record.Traffic).GetKey,
			columns: []string{"due"}, values: onlyDue[*record.Traffic],
		}),
		Usage: Usage{newTable(tx, layout[string, *record.Usage]{name: "usage", key: "name", keyOf: UsageKey})},
		Keyrings: newTable(tx, layout[string, *record.Keyring]{
			name: "keyrings", key: "endpoint", keyOf: (*record.Keyring).GetEndpoint, secret: true,
		}),
		Associations: newTable(tx, layout[string, *record.Association]{
			name: "associations", key: "name", keyOf: (*record.Association).GetKey, secret: true,
			columns: []string{"due"}, values: onlyDue[*record.Association],
		}),
		Consumers: newTable(tx, layout[string, *record.Consumer]{
			name: "consumers", key: "name", keyOf: (*record.Consumer).GetName,
		}),
		Listeners: newTable(tx, layout[int64, *record.Listener]{
			name: "listeners", key: "port", keyOf: (*record.Listener).GetPort,
		}),
		BridgePorts: newTable(tx, layout[string, *record.BridgePort]{
			name: "bridge_ports", key: "number", keyOf: bridgePortKey,
		}),
		meta: newTable(tx, layout[int64, *record.Meta]{
			name: "meta", key: "id", keyOf: func(*record.Meta) int64 { return 1 },
		}),
	}
}

func operationDue(op *record.Operation) int64 {
	return earlier(op.TimerEnd, Nanos(op.Api.DeadlineTime))
}

// Nanos returns an API time as records hold it.
func Nanos(t *timestamppb.Timestamp) int64 { return t.GetSeconds()*1e9 + int64(t.GetNanos()) }

func onlyDue[R interface{ GetDue() int64 }](r R) []any { return []any{orNull(r.GetDue())} }

// RegistrationEnd returns when a device's registration ends unless an Update comes, or 0.
func RegistrationEnd(d *record.Device) int64 {
	end := Nanos(d.Api.Registration.GetExpireTime())
	if end == 0 {
		return 0
	}
	return max(end, d.ExpiryPutOff)
}

// hostKey stands for a host's name in the column host_due.
func hostKey(name string) int64 {
	if name == "" {
		return 1
	}
	return int64(binary.BigEndian.Uint64(Digest([]byte(name)))>>1) | 2
}

// inLane reports whether a message waits for a bearer, to be sent or to be recalled.
func inLane(m *record.Message) bool {
	return m.Stage == record.Stage_STAGE_READY || m.Stage == record.Stage_STAGE_DONE && m.Recall
}

// earlier returns the earlier of two times, of which 0 is none.
func earlier(a, b int64) int64 {
	if a == 0 || b == 0 {
		return a + b
	}
	return min(a, b)
}

func orNull[T comparable](v T) any {
	var zero T
	return when(v != zero, v)
}

func when[T any](condition bool, v T) any {
	if condition {
		return v
	}
	return nil
}

// bridgePortKey is the number, and after a space the slot unless that is the first.
func bridgePortKey(p *record.BridgePort) string {
	if p.GetSlot() == 0 {
		return p.GetNumber()
	}
	return fmt.Sprintf("%s %d", p.Number, p.Slot)
}

// unsealedColumn is the number of a message that waits for a secure session. Its index also
// finds the messages that a budget holds for longer than a day, which spares every other SMS a column.
func unsealedColumn(m *record.Message) any {
	if m.Stage == record.Stage_STAGE_HELD && m.HeldBy != "" {
		return heldPrefix + m.HeldBy
	}
	return when(m.Stage == record.Stage_STAGE_UNSEALED, m.Api.Number)
}
