package store

import (
	"crypto/rand"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// localInstance is the one instance of a SQLite store.
	localInstance = "local"
	// heartbeats is how often a lease is renewed within its length.
	heartbeats = 5
	// remembered is for how many leases an instance that is gone stays listed.
	remembered = 20
)

// instanceLease is the time that a process spends under one instance id.
type instanceLease struct {
	id    string
	until atomic.Pointer[time.Time]
}

var notInID = regexp.MustCompile(`[^\w.-]`)

func newInstanceLease(lease time.Duration) *instanceLease {
	host, _ := os.Hostname()
	t := &instanceLease{id: notInID.ReplaceAllString(host, "") + "/" + strings.ToLower(rand.Text()[:10])}
	t.extend(time.Now(), lease)
	return t
}

// name returns the id, or "" between terms.
func (t *instanceLease) name() string {
	if t == nil {
		return ""
	}
	return t.id
}

// extend counts a lease from when it was asked for, and ends it a heartbeat
// before the server does.
func (t *instanceLease) extend(asked time.Time, lease time.Duration) {
	t.until.Store(new(asked.Add(lease - lease/heartbeats)))
}

// Shared reports whether other instances may use the store too.
func (s *Store) Shared() bool { return s.shared != nil }

// Heartbeat returns the time between the renewals of a shared store's lease.
func (s *Store) Heartbeat() time.Duration { return s.shared.lease / heartbeats }

// Instance names this process among those that share the store. It is fixed
// within an Update, and changes after the process has lost its lease.
func (s *Store) Instance() string {
	if s.shared == nil {
		return localInstance
	}
	return s.shared.instanceLease.Load().name()
}

// Holds reports whether this process still holds the lease of an instance, so
// that no other can have taken over what it claimed under that name.
func (s *Store) Holds(instance string) bool {
	if s.shared == nil {
		return true
	}
	t := s.shared.instanceLease.Load()
	if t == nil || t.id != instance {
		return false
	}
	// The monotonic clock stands still while a machine is suspended, and the wall clock can be set back.
	now, until := time.Now(), *t.until.Load()
	return now.Before(until) && now.Round(0).Before(until)
}

// Instance is a process that shares the store, or lately did.
type Instance struct {
	ID string
	// Description is what it gave to Describe.
	Description []byte
	// Connected says that the server has a connection from it.
	Connected bool
	// Lapsed says that its lease has ended, and Gone that Expel has returned it.
	Lapsed, Gone bool
}

// After a restart of the server, each instance has the length of its lease to come back.
const lapsed = "GREATEST(renewed, pg_postmaster_start_time()) + lease < clock_timestamp()"

// goneLongAgo takes a number of seconds.
const goneLongAgo = "gone AND renewed + make_interval(secs => ?) < clock_timestamp()"

func (tx *Tx) remembered() float64 { return remembered * tx.store.shared.lease.Seconds() }

// Instances returns those of a shared store, by id.
func (tx *Tx) Instances() (all []Instance) {
	var i Instance
	tx.session.each("SELECT id, description, listener IN (SELECT pid FROM pg_stat_activity), gone OR "+lapsed+", gone "+
		"FROM lwm2m_sms_instances WHERE NOT ("+goneLongAgo+") ORDER BY id", []any{tx.remembered()},
		[]any{&i.ID, &i.Description, &i.Connected, &i.Lapsed, &i.Gone}, func() { all = append(all, i) })
	return all
}

// Describe tells the other instances of a shared store about this one.
func (tx *Tx) Describe(description []byte) {
	tx.session.exec("UPDATE lwm2m_sms_instances SET description = ? WHERE id = convert_from(?, 'UTF8')", description, tx.store.Instance())
	tx.wrote = true
	tx.signal(InstancesTopic)
	tx.beforeNext(func() { tx.store.shared.description.Store(&description) })
}

// Expel returns the other instances of a shared store whose leases have lapsed,
// each of them once. The caller settles what they left open; they can commit
// nothing more under those ids.
func (tx *Tx) Expel() (ids []string) {
	var id string
	tx.session.exec("DELETE FROM lwm2m_sms_instances WHERE "+goneLongAgo, tx.remembered())
	tx.session.each("UPDATE lwm2m_sms_instances SET gone = true WHERE NOT gone AND id <> convert_from(?, 'UTF8') AND "+lapsed+" RETURNING id",
		[]any{tx.store.Instance()}, []any{&id}, func() { ids = append(ids, id) })
	if len(ids) > 0 {
		tx.wrote = true
		tx.signal(InstancesTopic)
	}
	return ids
}
