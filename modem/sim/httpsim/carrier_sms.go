package httpsim

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/gsm7"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

// carrierState is a message's status.
type carrierState struct {
	id   int
	name string
}

var (
	carrierStates = map[modem.Delivery]carrierState{
		modem.Pending: {2, "PENDING"}, modem.Delivered: {4, "DELIVERED"}, modem.Undeliverable: {5, "FAILED"}, modem.Lapsed: {6, "EXPIRED"},
	}
	canceled = carrierState{7, "CANCELED"}
)

// longestShortCode is the most digits of a number whose SMS emnify passes to the webhook.
const longestShortCode = 7

// carrierMessage is the record of a message.
type carrierMessage struct {
	id     uint64
	sim    int
	number string
	// inbound is set if it came from the device.
	inbound bool
	part    sms.Part
	time    time.Time
	state   carrierState
}

func payloadOf(p sms.Part) string {
	if text, ok := p.Text(); ok {
		return text
	}
	return hex.EncodeToString(p.Data)
}

func (c *carrier) record(m *carrierMessage) object {
	kind := object{"id": 1, "description": "MT"}
	if m.inbound {
		kind = object{"id": 2, "description": "MO"}
	}
	layout := "2006-01-02T15:04:05.000Z"
	if c.emnify {
		layout = "2006-01-02T15:04:05.000-0700"
	}
	return object{
		"id": m.id, "endpoint": c.endpoint(m.sim), "iccid": iccid(m.sim), "msisdn": strings.TrimPrefix(m.number, "+"), "sms_type": kind,
		"submit_date": m.time.UTC().Format(layout), "status": object{"id": m.state.id, "description": m.state.name},
		"dcs": m.part.DCS, "pid": m.part.PID, "udh": hex.EncodeToString(m.part.Header.Bytes()), "payload": payloadOf(m.part),
	}
}

// keep is called with the lock held.
func (c *carrier) keep(m *carrierMessage) {
	c.messages = append(c.messages[max(0, len(c.messages)-keptMessages):], m)
}

// find is called with the lock held. It returns nil if the SIM has no such message.
func (c *carrier) find(sim int, id string) *carrierMessage {
	wanted, _ := strconv.ParseUint(id, 10, 64) // 0 is no message's
	for _, m := range slices.Backward(c.messages) {
		if m.sim == sim && m.id == wanted {
			return m
		}
	}
	return nil
}

func (c *carrier) listMessages(w http.ResponseWriter, r *http.Request, sim int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	records := []object{}
	for _, m := range slices.Backward(c.messages) {
		if m.sim == sim {
			records = append(records, c.record(m))
		}
	}
	if query := r.URL.Query(); !c.emnify {
		records = pageOf(w, records, number(query, "page"), cmp.Or(number(query, "per_page"), 20))
	}
	answer(w, http.StatusOK, records)
}

func (c *carrier) showMessage(w http.ResponseWriter, r *http.Request, sim int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	m := c.find(sim, r.PathValue("id"))
	if m == nil {
		refuseWith(w, http.StatusNotFound, "Element not found")
		return
	}
	answer(w, http.StatusOK, c.record(m))
}

func (c *carrier) cancel(w http.ResponseWriter, r *http.Request, sim int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	m := c.find(sim, r.PathValue("id"))
	if m == nil || c.network.Recall(m.number, m.id) != nil {
		refuseWith(w, http.StatusNotFound, "No such SMS is buffered")
		return
	}
	delete(c.reports, m.id)
	m.state = canceled
	if !c.emnify { // 1NCE has no such state
		c.messages = slices.DeleteFunc(c.messages, func(other *carrierMessage) bool { return other == m })
	}
	answer(w, http.StatusOK, object{"id": r.PathValue("id")})
}

// submitted reads the body of a send.
func submitted(r *http.Request) (m modem.Outbound, err error) {
	var body struct {
		Payload string    `json:"payload"`
		UDH     string    `json:"udh"`
		DCS     byte      `json:"dcs"`
		Expiry  time.Time `json:"expiry_date"`
	}
	if err := json.NewDecoder(r.Body).Decode(&body); err != nil {
		return m, err
	}
	m.Part.DCS = body.DCS
	switch m.Part.Alphabet() {
	case sms.Binary:
		m.Part.Data, err = hex.DecodeString(body.Payload)
	case sms.UCS2:
		m.Part.Data = webhook.UCS2(body.Payload)
	default:
		m.Part.Data, err = gsm7.Encode(body.Payload)
	}
	udh, udhErr := hex.DecodeString(body.UDH)
	header, headerErr := webhook.Header(udh)
	m.Part.Header, m.Validity = header, 24*time.Hour
	if !body.Expiry.IsZero() {
		m.Validity = time.Until(body.Expiry)
	}
	if m.Validity <= 0 {
		return m, errors.New("expiry_date has passed")
	}
	return m, errors.Join(err, udhErr, headerErr, m.Part.Fits())
}

func (c *carrier) send(w http.ResponseWriter, r *http.Request, sim int) {
	if c.throttled.Load() {
		w.Header().Set("Retry-After", "1")
		refuseWith(w, http.StatusTooManyRequests, "Too many requests")
		return
	}
	out, err := submitted(r)
	if err != nil {
		refuseWith(w, http.StatusBadRequest, err.Error())
		return
	}
	out.To = c.numberOf(int64(sim))
	m := &carrierMessage{sim: sim, number: out.To, part: out.Part, time: time.Now(), state: carrierStates[modem.Pending]}
	ids, err := c.submit(out, func(id uint64, state modem.Delivery) call {
		m.state = carrierStates[state]
		if state == modem.Pending {
			return call{}
		}
		return c.call(http.MethodPatch, object{
			"id": id, "endpoint": c.endpoint(sim), "status": object{"id": m.state.id, "status": m.state.name},
			"submit_date": m.time.UTC().Format(time.DateTime), "final_date": time.Now().UTC().Format(time.DateTime),
		})
	})
	if err != nil {
		refuseWith(w, http.StatusForbidden, err.Error())
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	m.id = ids[0]
	c.keep(m)
	id := strconv.FormatUint(m.id, 10)
	if c.emnify {
		w.Header().Set("Location", "http://"+r.Host+r.URL.Path+"/"+id)
		w.WriteHeader(http.StatusCreated)
		return
	}
	answer(w, http.StatusCreated, object{"id": id})
}

// inbound makes the call as the carriers document it, which is without the user data header.
func (c *carrier) inbound(in sim.Message) (call, bool) {
	place := slices.Index(c.numbers, in.From)
	if place < 0 || c.emnify && len(in.To) > longestShortCode {
		return call{}, false
	}
	// The time sets the id apart from those of an earlier run of the simulator.
	const perSecond = 1_000_000
	id := uint64(in.Time.Unix())*perSecond + in.ID%perSecond
	m := &carrierMessage{id: id, sim: place, number: in.From, inbound: true, part: in.Part, time: time.Now(), state: carrierStates[modem.Delivered]}
	if c.find(place, strconv.FormatUint(id, 10)) == nil {
		c.keep(m)
	}
	part := object{"partno": 1, "total": 1, "identifier": id}
	if concat, ok := in.Part.Header.Concat(); ok {
		part = object{"partno": concat.Sequence, "total": concat.Total, "identifier": concat.Reference}
	}
	return c.call(http.MethodPost, object{
		"id": id, "endpoint": c.endpoint(place), "source_address": strings.TrimPrefix(in.From, "+"), "dest_address": strings.TrimPrefix(in.To, "+"),
		"submit_date": m.time.UTC().Format(time.DateTime), "dcs": in.Part.DCS, "pid": in.Part.PID, "payload": payloadOf(in.Part), "multi_part_info": part,
	}), true
}

// call goes to the one URL that the account has for messages and reports.
func (c *carrier) call(method string, body object) call {
	data, _ := json.Marshal(body) // it holds only numbers and strings
	made := call{method: method, url: "http://" + c.webhook + "/" + c.secret + "/inbound", body: string(data), header: http.Header{"Content-Type": {"application/json"}}}
	if c.emnify {
		made.url = "http://" + c.webhook + "/inbound"
		made.header.Set("Authorization", "Bearer "+jwt(c.secret))
	}
	return made
}
