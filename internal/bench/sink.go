//go:build linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// tally counts the messages that have left a gateway, to know when all have.
type tally struct {
	// order lists the recipients as they are to be sent to.
	order []int

	mu       sync.Mutex
	seen     []bool
	missing  int
	fault    error
	finished time.Time
	done     chan struct{}
}

func newTally(recipients int) *tally {
	return &tally{order: each(0, recipients, func(i int) int { return i }), seen: make([]bool, recipients), missing: recipients, done: make(chan struct{})}
}

func (t *tally) add(to string, data []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := recipient(to)
	if i < 0 || i >= len(t.seen) || t.seen[i] || !bytes.Equal(data, payload) {
		t.fault = fmt.Errorf("the message to %s, %x, is a repeat or not what was sent", to, data)
		return
	}
	t.seen[i] = true
	t.missing--
	if t.missing == 0 {
		t.finished = time.Now()
		close(t.done)
	}
}

// check fails unless exactly n messages have left.
func (t *tally) check(n int) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if left := len(t.seen) - t.missing; t.fault == nil && left != n {
		return fmt.Errorf("%d messages have left, and not %d", left, n)
	}
	return t.fault
}

// rate waits for the last message, and returns the messages a second since begin.
func (t *tally) rate(ctx context.Context, begin time.Time) (float64, error) {
	select {
	case <-t.done:
	case <-ctx.Done():
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.fault == nil && t.missing > 0 {
		return 0, fmt.Errorf("%d messages have not arrived: %w", t.missing, context.Cause(ctx))
	}
	return float64(len(t.seen)) / t.finished.Sub(begin).Seconds(), t.fault
}

// sink is an SMSC that accepts everything at once. It shares no code with the
// SMPP bearer, and does as little as it can, since it shares the processors.
type sink struct {
	listener net.Listener
	take     func(to string, data []byte)
	ctx      context.Context
	cancel   context.CancelFunc
	tasks    sync.WaitGroup
	lastID   atomic.Int64
	// delay is nil unless the recipients answer.
	delay atomic.Pointer[time.Duration]
}

func newSink(take func(to string, data []byte)) (*sink, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s := &sink{listener: l, take: take}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.tasks.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			s.tasks.Go(func() { s.serve(conn) })
		}
	})
	return s, nil
}

const (
	window = 100
	// maxWaiting bounds the reports, and the answers, that wait for a gateway to read them.
	maxWaiting = 1 << 16
)

func (s *sink) port() int { return s.listener.Addr().(*net.TCPAddr).Port }

func (s *sink) url() string {
	return fmt.Sprintf("smpp://bench:bench@127.0.0.1:%d?source=4000&window=%d", s.port(), window)
}

func (s *sink) close() {
	_ = s.listener.Close()
	s.cancel()
	s.tasks.Wait()
}

// Command ids of SMPP 3.4 §5.1.2.
const submitSM, deliverSM, bindTransceiver, response = 4, 5, 9, 1 << 31

func (s *sink) serve(conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(s.ctx, func() { _ = conn.Close() })()
	in, out := bufio.NewReaderSize(conn, 1<<16), bufio.NewWriterSize(conn, 1<<16)
	frame, answer := make([]byte, 1024), make([]byte, 16, 64)
	delay := s.delay.Load()
	var receipts, answers chan delivery
	if delay != nil {
		receipts, answers = make(chan delivery, maxWaiting), make(chan delivery, maxWaiting)
		defer close(receipts)
		defer close(answers)
		s.tasks.Go(func() { deliver(conn, receipts) })
		s.tasks.Go(func() { deliver(conn, answers) })
	}
	for {
		if (in.Buffered() == 0 || out.Available() < cap(answer)) && out.Flush() != nil {
			return
		}
		if _, err := io.ReadFull(in, frame[:16]); err != nil {
			return
		}
		length, command := int(binary.BigEndian.Uint32(frame)), binary.BigEndian.Uint32(frame[4:])
		if length < 16 || length > len(frame) {
			return
		}
		if _, err := io.ReadFull(in, frame[16:length]); err != nil {
			return
		}
		if command&response != 0 {
			continue
		}
		answer = answer[:16]
		id := s.lastID.Add(1)
		if command == submitSM {
			to, data := readSubmit(frame[16:length])
			s.take(to, data)
			if delay != nil {
				due := time.Now().Add(*delay)
				receipts <- delivery{due, receiptFrame(uint32(2*id), to, strconv.FormatInt(id, 10))}
				answers <- delivery{due.Add(*delay), answerFrame(uint32(2*id+1), to, data)}
			}
		}
		if command == submitSM || command == bindTransceiver {
			answer = append(strconv.AppendInt(answer, id, 10), 0)
		}
		binary.BigEndian.PutUint32(answer, uint32(len(answer)))
		binary.BigEndian.PutUint32(answer[4:], command|response)
		copy(answer[12:], frame[12:16])
		_, _ = out.Write(answer) // Flush reports it
	}
}

// readSubmit returns destination_addr and short_message of a submit_sm (SMPP 3.4 §4.4.1).
func readSubmit(body []byte) (to string, data []byte) {
	text := func(skip int) (field []byte) {
		field, body, _ = bytes.Cut(body[min(skip, len(body)):], []byte{0})
		return field
	}
	text(0) // service_type
	text(2) // source_addr
	to = string(text(2))
	text(3) // schedule_delivery_time
	text(0) // validity_period
	if len(body) < 5 {
		return to, nil
	}
	return to, body[5:min(5+int(body[4]), len(body))]
}
