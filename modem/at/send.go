package at

import (
	"context"
	"errors"
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
)

// request is a call of Send on its way to the session.
type request struct {
	to     string
	tpdu   []byte
	result chan result
}

type result struct {
	receipt modem.Receipt
	err     error
}

func failure(outcome modem.Outcome, err error) *modem.SendError {
	return &modem.SendError{Outcome: outcome, Err: err}
}

func (b *bearer) Send(ctx context.Context, m modem.Outbound) (modem.Receipt, error) {
	m.WantReport = m.WantReport && b.reports
	tpdu, err := encode(m)
	if err != nil {
		return modem.Receipt{}, failure(modem.Rejected, err)
	}
	if err := ctx.Err(); err != nil {
		return modem.Receipt{}, failure(modem.Retry, err)
	}
	b.mu.Lock()
	down, status := b.down, b.status
	b.mu.Unlock()
	if status.State != modem.Ready {
		return modem.Receipt{}, failure(modem.Retry, errors.New(status.Detail))
	}
	r := request{m.To, tpdu, make(chan result, 1)}
	select {
	case b.requests <- r:
	case <-down:
		return modem.Receipt{}, failure(modem.Retry, errors.New("the modem went down before this message's turn"))
	case <-ctx.Done():
		return modem.Receipt{}, failure(modem.Retry, ctx.Err())
	}
	select {
	case res := <-r.result:
		return res.receipt, res.err
	case <-ctx.Done():
		return modem.Receipt{}, failure(modem.Unknown, ctx.Err())
	}
}

// submit answers a request. Its error is always fatal.
func (s *session) submit(r request) error {
	reference, failed := s.transmit(r.tpdu)
	if failed == nil {
		r.result <- result{receipt: modem.Receipt{ID: causes.MessageID(reference, r.to)}}
		return nil
	}
	err := failed.Err
	if !fatal(err) {
		// A restart may be to blame, and then the message is not.
		if err = inOrder(s.conn.Sync, s.verify, s.readRegistration); err != nil && failed.Outcome == modem.Rejected {
			failed.Outcome = modem.Retry
		}
	}
	r.result <- result{err: failed}
	return err
}

// transmit runs +CMGS (27.005 §3.5.1) and returns TP-MR, which the modem chooses.
func (s *session) transmit(tpdu []byte) (int, *modem.SendError) {
	if s.cmms == 1 {
		// This mode falls back to 0 by itself.
		if _, err := s.try("AT+CMMS=1"); err != nil {
			return 0, failure(modem.Retry, err)
		}
	}
	command := fmt.Sprint("AT+CMGS=", len(tpdu))
	if s.prompts() {
		if _, err := s.conn.Do(command); err != nil {
			return 0, unprompted(err)
		}
		command = ""
	}
	// The leading 00 stands for the SMSC that +CSCA has set.
	answer, err := s.conn.PDU(command, fmt.Sprintf("00%X", tpdu), s.sendTimeout)
	if f := answer.Find("+CMGS"); f != nil {
		return f.Int(0), nil
	}
	if err == nil {
		err = errors.New("the modem said OK, but not that it sent the message")
	}
	return 0, classify(err)
}

// prompts reports whether the modem asks for the PDU with ">".
func (s *session) prompts() bool {
	if s.prompt != nil {
		return *s.prompt
	}
	return !s.nordic
}
