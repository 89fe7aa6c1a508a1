package store

import (
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file says what takes the place of a damaged record. Its row's other columns are still there to go by.

// repeatsKept is how long the stand-in of an inbound message still recognises its repeats.
const repeatsKept = 7 * 24 * time.Hour

// complete reports whether a record has the fields that its users do not check
// for. Only a body without a checksum can lack them, by being cut short.
func complete(m proto.Message) bool {
	switch r := m.(type) {
	case *record.Meta:
		return r.Dropped != nil && r.Spending != nil
	case *record.Peer:
		return r.Spending != nil
	case *record.Association:
		return r.Number != ""
	case *record.Keyring:
		return r.Security != nil || len(r.SierraKey) > 0
	case *pb.Event:
		return r.Time != nil && r.Kind != nil || len(r.ProtoReflect().GetUnknown()) > 0
	}
	return true
}

// isStandIn reports whether a record that has a timer is a stand-in itself. If that fails too, it gets no other.
func isStandIn(m proto.Message) bool {
	r, ok := m.(interface{ GetDamaged() bool })
	return ok && r.GetDamaged()
}

// standIn returns the record that replaces a damaged one, or nil, and says what follows for the user.
func (tx *Tx) standIn(row rowName) (_ proto.Message, consequence string) {
	name, _ := row.key.(string)
	id, _ := row.key.(int64)
	switch row.table {
	case tx.meta.name:
		return tx.metaStandIn(), "ids and security counters have jumped ahead, the budgets of the day and the month and the counts of what was dropped start anew, " +
			"webhooks go on from the latest event, and an import that was under way must be run again"
	case tx.Operations.name:
		return tx.operationStandIn(id), "the operation is not sent again, and its outcome is unknown"
	case tx.Messages.name:
		return tx.messageStandIn(id), "the SMS is lost, and an operation that waited for it ends"
	case tx.Exchanges.name:
		var key sql.NullString
		tx.columns("digest FROM exchanges WHERE id", id, &key)
		return &record.Exchange{Id: id, Key: key.String, Responded: true, Time: tx.After(0), ExpireTime: tx.After(repeatsKept)},
			"the device's message gets no further answer"
	case tx.Devices.name:
		return tx.deviceStandIn(name), "the device has lost its settings and its registration; add it again"
	case tx.Keyrings.name:
		return tx.keyringStandIn(name), "the device has lost its keys; add it again with them"
	case tx.Associations.name:
		if strings.HasPrefix(name, "dtls ") || strings.HasPrefix(name, "oscore ") && !strings.HasPrefix(name, "oscore sender ") {
			return nil, "a device's secure session begins anew"
		}
		return &record.Association{Key: name, Lost: true}, "the counters of a device's keys are lost; its operations fail until it has new keys"
	case tx.Jobs.name:
		return tx.jobStandIn(id), "the job stops, and keeps only the results of the devices that have had their turn"
	case tx.JobLists.name:
		return tx.jobListStandIn(id), "a job has lost the names of up to 500 devices, whose turns fail"
	case tx.JobResults.name:
		return tx.jobResultStandIn(id), "a job has lost one device's result, and does not retry that device"
	case tx.Staged.name:
		return nil, "the import that is under way leaves this device out; import it again"
	case tx.Peers.name:
		return nil, "the number's budgets and its month's usage start anew; set its SIM's lifetime count again"
	case tx.Consumers.name:
		return nil, "the consumer starts again at the oldest event"
	}
	return nil, "what it held is lost"
}

// columns reads some columns of one row. The text, a constant, runs from the columns to the name of the key.
func (tx *Tx) columns(text string, key any, dest ...any) {
	tx.session.each("SELECT "+text+" = ?", []any{key}, dest, func() {})
}

// operationStandIn keeps the idempotency key, so that a repeated call sends nothing.
// The stand-in of an open operation is past its deadline, so the timers end it and its queue goes on.
func (tx *Tx) operationStandIn(id int64) *record.Operation {
	var state sql.NullInt64
	var endpoint, number, queue, key, batch sql.NullString
	tx.columns("state, endpoint, number, queue, idempotency_key, batch FROM operations WHERE id", id, &state, &endpoint, &number, &queue, &key, &batch)
	api := &pb.Operation{
		Id: id, Endpoint: endpoint.String, Number: number.String, Batch: batch.String, Spec: &pb.OperationSpec{IdempotencyKey: key.String},
		State: pb.OperationState_OPERATION_STATE_RUNNING, Detail: "its record was damaged", CreateTime: tx.Timestamp(), DeadlineTime: tx.Timestamp(),
	}
	op := &record.Operation{Api: api, Damaged: true, MayHaveRun: true}
	if pb.OperationState(state.Int64) >= pb.OperationState_OPERATION_STATE_ANSWERED {
		api.State, api.Done = pb.OperationState_OPERATION_STATE_UNKNOWN, true
		api.Reason, api.MayHaveTakenEffect = pb.Reason_REASON_RECORD_DAMAGED, true
		return op
	}
	tx.Messages.flush()
	op.Queue, op.JobResult = queue.String, tx.jobResultOf(batch.String, id)
	op.Message = tx.session.number("SELECT MAX(id) FROM messages WHERE operation = ?", id)
	return op
}

func (tx *Tx) messageStandIn(id int64) proto.Message {
	var operation sql.NullInt64
	var number, key sql.NullString
	tx.columns("number, inbound_key, operation FROM messages WHERE id", id, &number, &key, &operation)
	if op := tx.Operations.Get(operation.Int64); op != nil && !op.Api.Done && op.Message == id {
		op.Damaged = true
		op.MayHaveRun, op.MayHaveRunEarlier = true, true
		op.Api.DeadlineTime = tx.Timestamp()
		tx.Operations.Put(op)
	}
	if !key.Valid {
		return nil
	}
	return &record.Message{
		Api:   &pb.SmsRecord{Id: id, Number: number.String, Inbound: true, Time: tx.Timestamp(), Detail: "its record was damaged"},
		Stage: record.Stage_STAGE_DONE, Key: key.String, Due: tx.After(repeatsKept),
	}
}

// lostSecurity is a device's security when that is not known. With no mode, it lets no CoAP and no pfod pass.
func lostSecurity() *pb.Security { return &pb.Security{} }

// deviceStandIn keeps the number from passing for one without security.
func (tx *Tx) deviceStandIn(endpoint string) *record.Device {
	var number sql.NullString
	var health sql.NullInt64
	tx.columns("number, health FROM devices WHERE endpoint", endpoint, &number, &health)
	d := &record.Device{
		Api:           &pb.Device{Endpoint: endpoint, Number: number.String, Security: lostSecurity()},
		CountedHealth: pb.Health(health.Int64),
	}
	d.Api.Health, _ = healthOf(d)
	tx.Devices.recount(d, d.Api.Health)
	return d
}

func (tx *Tx) keyringStandIn(endpoint string) proto.Message {
	d := tx.Devices.Get(endpoint)
	if d.GetApi().GetSecurity() == nil {
		return nil
	}
	d.Api.Security = lostSecurity()
	tx.Devices.Put(d)
	return &record.Keyring{Endpoint: endpoint, Security: lostSecurity()}
}

// metaStandIn counts anew what can be counted. The last ids are not among that, since their rows may have been removed.
func (tx *Tx) metaStandIn() *record.Meta {
	m := newMeta()
	m.KeyCheck = tx.keyCheckByTrial()
	m.LastEvent = tx.session.number("SELECT MAX(id) FROM events")
	check(tx.jumpAhead(m))
	m.OpenOperations = tx.Operations.count("state < 4")
	m.InJobs = tx.JobResults.count("stage IN (?, ?)", int64(record.JobStage_JOB_STAGE_IN_PROGRESS), int64(record.JobStage_JOB_STAGE_AWAY))
	m.Devices = &pb.HealthCounts{}
	for health := range pb.Health_name {
		addTo(m.Devices, pb.Health(health), tx.Devices.count("health = ?", int64(health)))
	}
	// Whether they were committed is not known, and the next import would take them for its own.
	if tx.Staged.count("1 = 1") > 0 {
		m.Import = &record.Import{Phase: record.ImportPhase_IMPORT_PHASE_DISCARDING}
		tx.signal(ImportTopic)
	}
	return m
}

// keyCheckByTrial returns the key check if the secret rows are encrypted. It
// refuses the wrong key, under which every one of them would pass for damaged.
func (tx *Tx) keyCheckByTrial() []byte {
	s := tx.store
	var endpoint string
	var body sql.RawBytes
	var sealed, opened bool
	tx.session.each("SELECT endpoint, body FROM keyrings LIMIT 16", nil, []any{&endpoint, &body}, func() {
		if len(body) > 0 && body[0] == encrypted {
			_, err := s.unseal(fmt.Sprint(tx.Keyrings.name, endpoint), body)
			sealed, opened = true, opened || err == nil
		}
	})
	switch {
	case opened:
		return s.keyCheck()
	case sealed:
		check(errors.New("its keys are encrypted, and the key-encryption key is missing or is another"))
	}
	return nil
}
