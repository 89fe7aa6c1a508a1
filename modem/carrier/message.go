package carrier

import (
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/gsm7"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

// This file reads a message's fields, which are much alike in a call of the
// webhook and in the carrier's record of the message.

// member decodes a field that is a JSON object. An absent or faulty one leaves into as it is.
func member(v url.Values, name string, into any) { _ = json.Unmarshal([]byte(v.Get(name)), into) }

// status is a message's state, by number or by name.
type status struct {
	ID          int    `json:"id"`
	Status      string `json:"status"`
	Description string `json:"description"`
}

const (
	failed    = "failed"
	cancelled = "canceled"
)

var stateNames = map[int]string{1: "pending", 2: "in progress", 3: "buffered", 4: "delivered", 5: failed, 6: "expired", 7: cancelled}

var deliveries = map[string]modem.Delivery{
	"pending": modem.Pending, "in progress": modem.Pending, "buffered": modem.Pending, "delivered": modem.Delivered,
	failed: modem.Lapsed, "expired": modem.Lapsed, cancelled: modem.Lapsed,
}

func statusOf(v url.Values) (s status) {
	member(v, "status", &s)
	return s
}

func (s status) name() string {
	return cmp.Or(stateNames[s.ID], strings.ToLower(cmp.Or(s.Status, s.Description)))
}

func (s status) String() string { return cmp.Or(s.name(), "in no known state") }

// delivery is 0 for a state that is not known.
func (s status) delivery() modem.Delivery { return deliveries[s.name()] }

// report reads a call. One that has a payload is an inbound message, whatever its status.
func report(v url.Values) modem.Report {
	if v.Has("payload") {
		return modem.Report{}
	}
	r := reportOf(v)
	// 1NCE's newer reports have an id of their own, and the message's in their detail.
	var detail struct {
		SMS struct {
			ID digits `json:"id"`
		} `json:"sms"`
	}
	member(v, "detail", &detail)
	if detail.SMS.ID != "" {
		r.ID, r.OtherID = string(detail.SMS.ID), r.ID
	}
	return r
}

func reportOf(v url.Values) modem.Report {
	s := statusOf(v)
	// A failure comes without its cause, so it may be a lost acknowledgement.
	return modem.Report{ID: v.Get("id"), State: s.delivery(), Detail: s.name(), Uncertain: s.name() == failed}
}

// dateLayouts are those that the carriers' documents show. A date without a zone is UTC.
var dateLayouts = []string{time.RFC3339, "2006-01-02T15:04:05Z0700", time.DateTime, "2006-01-02T15:04:05"}

// date returns zero for what is no date.
func date(text string) time.Time {
	for _, layout := range dateLayouts {
		if t, err := time.Parse(layout, text); err == nil {
			return t
		}
	}
	return time.Time{}
}

func inbound(v url.Values) modem.Inbound {
	m := modem.Inbound{
		From: international(v.Get("source_address")), To: cmp.Or(v.Get("dest_address"), v.Get("destination_address")),
		Key: v.Get("id"), Time: date(v.Get("submit_date")), Relayed: true,
	}
	var err error
	m.Part, err = partOf(v)
	switch {
	case m.From == "" || !v.Has("payload"):
		m.Fault = "the call is no known report, and source_address or payload is missing"
	case err != nil:
		m.Fault = err.Error()
	}
	return m
}

func partOf(v url.Values) (p sms.Part, err error) {
	dcs, dcsErr := strconv.ParseUint(cmp.Or(v.Get("dcs"), "0"), 10, 8)
	pid, pidErr := strconv.ParseUint(cmp.Or(v.Get("pid"), "0"), 10, 8)
	if dcsErr != nil || pidErr != nil {
		return p, errors.New("dcs or pid is no number from 0 to 255")
	}
	p.DCS, p.PID = byte(dcs), byte(pid)
	switch payload := v.Get("payload"); p.Alphabet() {
	case sms.Binary:
		p.Data, err = hex.DecodeString(payload)
		if err != nil {
			return p, errors.New("the payload of 8-bit data is not hexadecimal")
		}
	case sms.UCS2:
		p.Data = webhook.UCS2(payload)
	default:
		p.Data, err = gsm7.Encode(payload)
		if err != nil { // the carrier has read it by a national table
			p.DCS, p.Data = sms.DCS(sms.UCS2, sms.ClassOf(p.DCS)), webhook.UCS2(payload)
		}
	}
	p.Header, err = headerOf(v, p.Alphabet())
	return p, err
}

// headerOf returns the message's own header, or else one that says which part it is.
func headerOf(v url.Values, alphabet sms.Alphabet) (sms.Header, error) {
	if v.Get("udh") != "" {
		udh, err := hex.DecodeString(v.Get("udh"))
		if err != nil {
			return nil, errors.New("udh is not hexadecimal")
		}
		header, err := webhook.Header(udh)
		if alphabet != sms.Binary {
			// The carrier has decoded the text already.
			header = slices.DeleteFunc(header, func(e sms.Element) bool { return e.ID == singleShift || e.ID == lockingShift })
		}
		return header, err
	}
	var part struct {
		Number    int `json:"partno"`
		Total     int `json:"total"`
		Reference int `json:"identifier"`
	}
	info := v.Get("multi_part_info")
	if err := json.Unmarshal([]byte(cmp.Or(info, "{}")), &part); err == nil && part.Total <= 1 {
		return nil, nil
	} else if err != nil || part.Number < 1 || part.Number > part.Total || part.Total > math.MaxUint8 {
		return nil, fmt.Errorf("multi_part_info names no part of a message: %.100q", info)
	}
	c := sms.Concat{Reference: uint16(part.Reference), Wide: part.Reference > math.MaxUint8, Total: uint8(part.Total), Sequence: uint8(part.Number)}
	return sms.Header{c.Element()}, nil
}

// The elements that name a national table (23.040 §9.2.3.24.15 and 16).
const singleShift, lockingShift = 0x24, 0x25

// headerPatience is how long a call of the webhook waits for the message's record.
const headerPatience = 5 * time.Second

// addHeader takes a message's user data header from its record, since a call has none.
func (b *bearer) addHeader(ctx context.Context, c webhook.Call, m *modem.Inbound) error {
	if c.Values.Has("udh") || !idForm.MatchString(m.Key) {
		return nil
	}
	var endpoint map[string]digits
	member(c.Values, "endpoint", &endpoint)
	sim := string(endpoint[b.dialect.idField])
	if b.directory.numberOf(sim) == "" {
		known, _ := b.directory.lookUp(m.From)
		sim = cmp.Or(known, sim)
	}
	if !idForm.MatchString(sim) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, headerPatience)
	defer cancel()
	r, err := b.read(ctx, b.dialect.simPath(sim, "sms", m.Key), nil)
	var header sms.Header
	if err == nil {
		record, _ := webhook.Fields(r.Body) // a fault leaves no header
		header, err = headerOf(record, m.Part.Alphabet())
	}
	_, isPart := m.Part.Header.Concat()
	switch {
	case err == nil && header != nil:
		m.Part.Header = header
	case err == nil:
	case isPart && modem.OutcomeOf(err) == modem.Retry && !errors.Is(err, errMissing):
		// Without its ports it would not join the parts that have theirs.
		return err
	default:
		b.Log().Warn("cannot read the header of an inbound SMS, which is taken without its ports", "id", m.Key, "cause", err)
	}
	return nil
}
