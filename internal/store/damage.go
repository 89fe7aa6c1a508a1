package store

import (
	"bytes"
	"cmp"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"sync"

	"google.golang.org/protobuf/proto"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// A damaged row is set aside when it is first read: its bytes go to the table
// "damaged", a notice tells of it, and the query runs again. Where the mere
// absence of the record would be unsafe, a stand-in takes its place; see damage_standins.go.

// checksumTag begins a body that has a checksum. It is protobuf's tag of a
// fixed32 field 2047, so the whole is still a message. Format 1 wrote none.
var checksumTag = []byte{0xfd, 0x7f}

const checksumSize = 2 + crc32.Size

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// appendBody appends a record with its checksum. That comes first, so that a body which is cut short keeps it.
func appendBody(to []byte, record proto.Message) ([]byte, error) {
	start := len(to)
	to = append(append(to, checksumTag...), make([]byte, crc32.Size)...)
	to, err := proto.MarshalOptions{}.MarshalAppend(to, record)
	if err != nil {
		return nil, err
	}
	binary.LittleEndian.PutUint32(to[start+len(checksumTag):], crc32.Checksum(to[start+checksumSize:], castagnoli))
	return to, nil
}

func hasChecksum(body []byte) bool {
	return len(body) >= checksumSize && bytes.HasPrefix(body, checksumTag)
}

// parseBody is the inverse of appendBody.
func parseBody(body []byte, record proto.Message) error {
	if hasChecksum(body) {
		if binary.LittleEndian.Uint32(body[len(checksumTag):]) != crc32.Checksum(body[checksumSize:], castagnoli) {
			return errors.New("its checksum is wrong")
		}
		body = body[checksumSize:]
	}
	if proto.Unmarshal(body, record) != nil {
		return errors.New("it is no protobuf message")
	}
	return nil
}

var errIncomplete = errors.New("it lacks fields that every such record has")

// parse returns a row's record and the columns that follow from it, or how the row is damaged.
func (t *Table[K, R]) parse(key K, body []byte) (record R, values []any, err error) {
	if t.secret {
		if body, err = t.tx.store.unseal(fmt.Sprint(t.name, key), body); err != nil {
			return record, nil, err
		}
	}
	record = record.ProtoReflect().New().Interface().(R)
	if err := parseBody(body, record); err != nil {
		return record, nil, err
	}
	defer func() {
		if recover() != nil {
			err = errIncomplete
		}
	}()
	if t.keyOf(record) != key || !hasChecksum(body) && !complete(record) {
		return record, nil, errIncomplete
	}
	return record, t.values(record), nil
}

// setAside deals with rows that did not decode, so that a query can run again without them.
func (t *Table[K, R]) setAside(keys []K) {
	tx, s := t.tx, t.tx.store
	for _, key := range keys {
		if t.count(t.key+" = ?", key) == 0 {
			check(fmt.Errorf("the table %s is damaged: its row %v cannot be found by its key", t.name, key))
		}
	}
	if tx == s.writer {
		defer func(was bool) { tx.lookingAhead = was }(tx.lookingAhead)
		tx.lookingAhead = false
		for _, key := range keys {
			// The transaction may yet be undone, perhaps for want of this very record.
			s.suspect(rowName{t.name, key}, nil)
			t.examine(key, nil)
		}
		return
	}
	err := s.Update(func(writer *Tx) error {
		for _, key := range keys {
			writer.examine(rowName{t.name, key}, nil)
		}
		return nil
	})
	if err != nil {
		panic(abandoned{err})
	}
	// The snapshot still has the rows.
	tx.session.rollback()
	tx.session.beginView()
}

// actOn calls act with a record whose time has come. A record that makes it
// panic would do so for ever and stop all timers, so it is set aside too.
func (t *Table[K, R]) actOn(record R, act func(R)) {
	key := t.keyOf(record)
	defer func() {
		switch p := recover().(type) {
		case nil:
		case abandoned, unsavedChange:
			panic(p)
		default:
			t.tx.store.suspect(rowName{t.name, key}, fmt.Errorf("acting on it failed: %v", p))
			panic(p)
		}
	}()
	act(record)
}

type rowName struct {
	table string
	key   any
}

// suspects are the rows that wait for setAsideSuspects, each with its fault if it has one although it decodes.
type suspects struct {
	mu   sync.Mutex
	rows map[rowName]error
}

func (s *Store) suspect(row rowName, fault error) {
	s.suspects.mu.Lock()
	defer s.suspects.mu.Unlock()
	if s.suspects.rows == nil {
		s.suspects.rows = map[rowName]error{}
	}
	s.suspects.rows[row] = fault
	s.Wake(TimersTopic)
}

// setAsideSuspects sets aside the damaged rows that were found by transactions
// which were then undone. TimersTopic tells when there are any.
func (s *Store) setAsideSuspects() error {
	s.suspects.mu.Lock()
	rows := maps.Clone(s.suspects.rows)
	s.suspects.mu.Unlock()
	for row, fault := range rows {
		err := s.Update(func(tx *Tx) error {
			tx.examine(row, fault)
			return nil
		})
		if err != nil {
			return err
		}
		s.suspects.mu.Lock()
		delete(s.suspects.rows, row)
		s.suspects.mu.Unlock()
	}
	return nil
}

func (tx *Tx) examine(row rowName, fault error) {
	for _, t := range tx.all {
		t.examineIfOwn(row, fault)
	}
}

func (t *Table[K, R]) examineIfOwn(row rowName, fault error) {
	if row.table == t.name {
		t.examine(row.key.(K), fault)
	}
}

// examine sets a row aside if it does not decode, or if it has a fault all the same.
func (t *Table[K, R]) examine(key K, fault error) {
	t.flush()
	var body []byte
	var raw sql.RawBytes
	t.tx.session.each(t.get, []any{key}, []any{new(K), &raw}, func() { body = append([]byte{}, raw...) })
	if body == nil {
		return
	}
	decoded, _, err := t.parse(key, body)
	if err == nil && fault == nil {
		return
	}
	consequence := "it was written again from memory, and nothing is lost"
	if r := t.row(key); fault == nil && r.exists {
		t.Put(r.record)
	} else {
		consequence = t.replace(key, isStandIn(decoded) && err == nil)
	}
	t.flush()
	t.tx.Notice(pb.NoticeKind_NOTICE_KIND_RECORD_DAMAGED,
		fmt.Sprintf("the row %v of the table %s is damaged (%v), and was set aside: %s", key, t.name, cmp.Or(err, fault), consequence))
	t.tx.session.exec("INSERT INTO damaged (event, table_name, row_key, body) VALUES (?, ?, ?, ?)",
		t.tx.Meta().LastEvent, t.name, fmt.Sprint(key), body)
}

// replace removes a row, puts its stand-in there if it has one, and says what follows.
func (t *Table[K, R]) replace(key K, wasStandIn bool) (consequence string) {
	standIn, consequence := t.tx.standIn(rowName{t.name, key})
	var none R
	r := t.row(key)
	r.record, r.exists = none, false
	r.stored = nil
	t.markDirty(r)
	if standIn == nil || wasStandIn {
		return consequence
	}
	t.Put(standIn.(R))
	return consequence
}

// sealDamaged encrypts the kept bytes of a secret table's rows, when a key-encryption key is first given.
func (tx *Tx) sealDamaged(table string) {
	type kept struct {
		event int64
		body  []byte
	}
	var all []kept
	var row kept
	var raw sql.RawBytes
	tx.session.each("SELECT event, body FROM damaged WHERE table_name = ?", []any{table},
		[]any{&row.event, &raw}, func() { all = append(all, kept{row.event, bytes.Clone(raw)}) })
	for _, row := range all {
		tx.session.exec("UPDATE damaged SET body = ? WHERE event = ?", tx.store.seal(fmt.Sprint("damaged", row.event), row.body), row.event)
	}
}
