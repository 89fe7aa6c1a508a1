package carrier

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path"
	"regexp"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

// The types of a source address (23.040 §9.1.2.5).
const (
	internationalSource = 145
	nationalSource      = 161
	namedSource         = 208
)

// shortestValidity leaves a message time to be tried, whatever the clocks' difference.
const shortestValidity = time.Minute

// idForm is that of the id of a SIM or of a message.
var idForm = regexp.MustCompile(`^[\w-]{1,64}$`)

// submission is the body of a send, which both carriers spell alike.
type submission struct {
	Payload    string `json:"payload"`
	DCS        byte   `json:"dcs"`
	UDH        string `json:"udh,omitempty"`
	Source     string `json:"source_address"`
	SourceType struct {
		ID int `json:"id"`
	} `json:"source_address_type"`
	Expiry time.Time `json:"expiry_date,omitzero"`
}

func newSubmission(m webhook.Submission, now time.Time) submission {
	s := submission{Payload: m.Text, DCS: m.Part.DCS, UDH: upperHex(m.Part.Header.Bytes())}
	if m.Part.Alphabet() == sms.Binary {
		s.Payload = upperHex(m.Part.Data)
	}
	var plus bool
	s.Source, plus = strings.CutPrefix(m.From, "+")
	switch {
	case strings.Trim(s.Source, "0123456789") != "":
		s.Source, s.SourceType.ID = m.From, namedSource
	case plus:
		s.SourceType.ID = internationalSource
	default:
		s.SourceType.ID = nationalSource
	}
	if m.Validity > 0 {
		s.Expiry = now.Add(max(m.Validity, shortestValidity)).Truncate(time.Second)
	}
	return s
}

func upperHex(data []byte) string { return strings.ToUpper(hex.EncodeToString(data)) }

func (b *bearer) submit(ctx context.Context, m webhook.Submission) (modem.Receipt, error) {
	number := international(m.To)
	sim, err := b.directory.resolve(ctx, number)
	if err != nil {
		return modem.Receipt{}, err
	}
	r, err := b.call(ctx, webhook.Request{Method: http.MethodPost, Path: b.dialect.simPath(sim, "sms"), JSON: newSubmission(m, b.Now())})
	if err != nil {
		return modem.Receipt{}, err
	}
	cause := fmt.Sprintf("HTTP %d for the SIM %s: %s", r.Code, sim, r.Body)
	switch r.Code {
	case http.StatusOK, http.StatusCreated, http.StatusAccepted:
		return b.receipt(sim, r)
	case http.StatusNotFound:
		return modem.Receipt{}, b.notFound(ctx, number, sim, cause)
	case http.StatusConflict, http.StatusUnprocessableEntity: // the SIM is disabled, has expired or has no SMS left
		return modem.Receipt{}, b.OfRecipient(modem.Rejected, cause)
	}
	return modem.Receipt{}, b.Refusal(r, string(r.Body))
}

// receipt finds the message's id: 1NCE has it in the body, and emnify at the end of Location.
func (b *bearer) receipt(sim string, r webhook.Reply) (modem.Receipt, error) {
	var created struct {
		ID digits `json:"id"`
	}
	_ = json.Unmarshal(r.Body, &created) // emnify's is empty
	id := string(created.ID)
	if location := r.Header.Get("Location"); id == "" && path.Base(path.Dir(location)) == "sms" {
		id = path.Base(location)
	}
	if idForm.MatchString(id) {
		return modem.Receipt{ID: id, Handle: sim + "/" + id}, nil
	}
	if r.Code != http.StatusCreated {
		return modem.Receipt{}, b.Fail(modem.Unknown, "HTTP %d without the message's id: %s", r.Code, r.Body)
	}
	b.Log().Warn("the carrier took an SMS without naming it, so its report will not be recognised", "sim", sim)
	return modem.Receipt{}, nil
}

// notFound returns the error for a send to a SIM that may have left the account, or lost its number.
func (b *bearer) notFound(ctx context.Context, number, sim, cause string) error {
	if err := b.directory.confirm(ctx, sim); err != nil {
		return err
	}
	now, err := b.directory.resolve(ctx, number)
	switch {
	case err != nil:
		return err
	case now == sim:
		return b.OfRecipient(modem.Rejected, cause)
	}
	return b.OfRecipient(modem.Retry, fmt.Sprintf("%s has moved to the SIM %s", number, now))
}

// Recall implements modem.Recaller. The carriers do not say what a DELETE does to
// a message that is being delivered, so its state is read before and after.
func (b *bearer) Recall(ctx context.Context, _ string, receipt modem.Receipt) error {
	sim, id, _ := strings.Cut(receipt.Handle, "/")
	if !idForm.MatchString(sim) || !idForm.MatchString(id) {
		return b.Fail(modem.Rejected, "the carrier gave the message no id")
	}
	message := b.dialect.simPath(sim, "sms", id)
	before, err := b.state(ctx, message)
	if err != nil {
		return err
	}
	if before.delivery() != modem.Pending {
		return b.Fail(modem.Rejected, "the message %s is no longer buffered: %s", id, before)
	}
	r, err := b.call(ctx, webhook.Request{Method: http.MethodDelete, Path: message})
	if err != nil {
		return err
	}
	if r.Code/100 != 2 {
		return b.Fail(modem.Rejected, "the message %s was not cancelled: HTTP %d: %s", id, r.Code, r.Body)
	}
	after, err := b.state(ctx, message)
	switch {
	case errors.Is(err, errMissing), err == nil && after.name() == cancelled:
		return nil
	case err != nil:
		return err
	}
	return b.Fail(modem.Rejected, "the message %s was not cancelled: %s", id, after)
}

func (b *bearer) state(ctx context.Context, message string) (status, error) {
	r, err := b.read(ctx, message, nil)
	fields, _ := webhook.Fields(r.Body) // a fault leaves no known state
	return statusOf(fields), err
}
