package store

import (
	"context"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// never is the due time of nothing.
	never = math.MaxInt64
	// maxNews is the most topics that fit into a notification's 8,000 bytes.
	maxNews = 300
	// anyOperation stands in a notification for more operations than fit.
	anyOperation Topic = 0
)

func (p *postgres) channel() string { return "lwm2m_sms_" + strconv.FormatInt(p.schema, 10) }

// retry is the wait before a server that is down is tried again.
func (p *postgres) retry() time.Duration { return min(p.lease/20, time.Second) }

// commitNotification returns the notification of a commit: its instance, the earliest due time
// that it set, and its topics.
func commitNotification(instance string, earliest int64, topics []Topic) string {
	topics = slices.Compact(slices.Sorted(slices.Values(topics)))
	if len(topics) > maxNews {
		operations, _ := slices.BinarySearch(topics, anyOperation)
		topics = append(topics[:operations], anyOperation)
	}
	text := strconv.AppendInt([]byte(instance+" "), earliest, 10)
	for _, topic := range topics {
		text = strconv.AppendInt(append(text, ' '), int64(topic), 10)
	}
	return string(text)
}

// wakeForNotification wakes the watchers of another instance's commit.
func (s *Store) wakeForNotification(payload string) {
	fields := strings.Split(payload, " ")
	if fields[0] != "" && fields[0] == s.Instance() {
		return
	}
	var topics []Topic
	for i, field := range fields[1:] {
		switch n, err := strconv.ParseInt(field, 10, 64); {
		case err != nil:
		case i == 0:
			if n < s.sleepsUntil.Load() {
				topics = append(topics, TimersTopic)
			}
		case Topic(n) == anyOperation:
			topics = append(topics, s.watchers.watched(anyOperation)...)
		default:
			topics = append(topics, Topic(n))
		}
	}
	s.watchers.wake(topics)
}

// keepListening keeps a connection that hears of the others' commits and renews the
// lease. It needs no turn, so a busy or blocked writer does not cost the lease.
func (p *postgres) keepListening(s *Store) {
	ctx, stop := context.WithCancel(context.Background())
	p.stop = stop
	first := make(chan struct{})
	p.listening.Go(func() {
		for begun := first; ctx.Err() == nil; begun = make(chan struct{}) {
			conn := p.listen(ctx)
			if conn != nil {
				// Whatever was committed meanwhile went unheard.
				s.watchers.wake(s.watchers.watched(math.MinInt64))
			}
			// Open returns only now, so that its caller's watchers are not woken for nothing.
			close(begun)
			if conn != nil {
				for lasted := true; lasted; {
					lasted = p.hearUntilHeartbeat(ctx, s, conn) && p.renew(ctx, conn)
				}
				hangUp(conn)
			}
			select {
			case <-time.After(p.retry()):
			case <-ctx.Done():
			}
		}
	})
	<-first
}

// listen returns nil if the server cannot be reached, which the writer reports.
func (p *postgres) listen(ctx context.Context) *pgx.Conn {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	conn, err := p.dial(ctx)
	if err != nil {
		return nil
	}
	if _, err := conn.Exec(ctx, "LISTEN "+p.channel()); err != nil || !p.renew(ctx, conn) {
		hangUp(conn)
		return nil
	}
	return conn
}

// hearUntilHeartbeat reports whether the connection has lasted.
func (p *postgres) hearUntilHeartbeat(ctx context.Context, s *Store, conn *pgx.Conn) bool {
	beat, cancel := context.WithTimeout(ctx, s.Heartbeat())
	defer cancel()
	for beat.Err() == nil {
		n, err := conn.WaitForNotification(beat)
		if n != nil {
			s.wakeForNotification(n.Payload)
		}
		if err != nil && beat.Err() == nil {
			return false
		}
	}
	return ctx.Err() == nil
}

// renew reports whether the connection has lasted. A lease that has lapsed can
// be renewed as long as nobody has acted on that.
func (p *postgres) renew(ctx context.Context, conn *pgx.Conn) bool {
	ctx, cancel := context.WithTimeout(ctx, p.lease)
	defer cancel()
	t, asked := p.instanceLease.Load(), time.Now()
	if p.writesStopped.Load() != nil {
		t = nil
	}
	var listener, renewed int64
	err := conn.QueryRow(ctx, `WITH renewed AS (
			UPDATE lwm2m_sms_instances SET renewed = clock_timestamp(), listener = pg_backend_pid() WHERE id = $1 AND NOT gone RETURNING id)
		SELECT pg_backend_pid(), COUNT(*) FROM renewed`, t.name()).Scan(&listener, &renewed)
	if err != nil || unconfirmed(conn) != nil {
		return false
	}
	p.listener.Store(listener)
	if renewed > 0 {
		t.extend(asked, p.lease)
	}
	return true
}
