package lwm2m

import (
	"bytes"
	"cmp"
	"fmt"
	"net/url"
	"path"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// defaultLifetime is what LwM2M 1.0 assumes without lt.
const defaultLifetime = 24 * time.Hour

// call is an operation of the registration interface.
type call int

const (
	noCall call = iota
	register
	update
	deregister
)

// cleanPath returns a path as the most lenient router would read it, so that
// no spelling reaches the host's /rd unseen.
func cleanPath(m *message.Message, id message.OptionID) string {
	return path.Clean("/" + strings.ToValidUTF8(string(bytes.Join(coapmsg.Values(m, id), []byte("/"))), "\uFFFD"))
}

// callOf tells which call a message is. d, if not nil, is its sender. A server's
// URI may have a path, as in /tenant/rd.
func callOf(m *message.Message, d *record.Device) call {
	p := cleanPath(m, message.URIPath)
	own := p == d.GetApi().GetRegistration().GetLocation() || p == d.GetExpired().GetLocation()
	atLocation := own || strings.Contains(p, "/rd/")
	switch {
	case m.Code == codes.POST && (p == "/rd" || !atLocation && path.Base(p) == "rd"):
		return register
	case (m.Code == codes.POST || m.Code == codes.PUT) && atLocation: // early clients use PUT
		return update
	case m.Code == codes.DELETE && atLocation:
		return deregister
	}
	return noCall
}

func parameters(m *message.Message) url.Values {
	values := url.Values{}
	for _, q := range coapmsg.Values(m, message.URIQuery) {
		for item := range strings.SplitSeq(string(q), "&") {
			name, value, _ := strings.Cut(item, "=")
			values.Add(name, value)
		}
	}
	return values
}

// Answered follows the registration calls that the host accepts by SMS.
func (u upper) Answered(tx *store.Tx, number string, request, response *message.Message) {
	d := tx.Devices.ByNumber(number)
	c := callOf(request, d)
	if c == noCall || !coapmsg.IsSuccess(response.Code) {
		return
	}
	// The request was in time when it was screened, however long the host took.
	restore(tx, d, request)
	// Another number may have registered since then.
	if u.Screen(tx, number, request) != 0 {
		return
	}
	if c == register {
		endpoint := cmp.Or(parameters(request).Get("ep"), d.GetApi().GetEndpoint(), number)
		if d != nil && d.Api.Endpoint != endpoint {
			// The SIM has moved to another device.
			u.setNumber(tx, d, "")
			u.unregister(tx, d, pb.Change_CHANGE_DEREGISTERED)
		}
		d = learn(tx, endpoint)
		u.setNumber(tx, d, number)
	}
	if c == register && cleanPath(response, message.LocationPath) == "/" {
		u.sms.Notice(tx, number, &pb.Notice{
			Kind:   pb.NoticeKind_NOTICE_KIND_INCOMPLETE_RESPONSE,
			Detail: "the host accepted a Register without location_path, so the device cannot update its registration or de-register",
		})
	}
	u.follow(tx, d, c, request, cleanPath(response, message.LocationPath), pb.Transport_TRANSPORT_SMS)
}

// ReportRegistration follows a registration call that the host accepted on its
// own transport. An endpoint, if given, names the device.
func (e *Engine) ReportRegistration(tx *store.Tx, m *message.Message, endpoint, location string) (*record.Device, error) {
	d := tx.Devices.Get(endpoint)
	if endpoint == "" {
		d = tx.Devices.ByLocation(cleanPath(m, message.URIPath))
	}
	c := callOf(m, d)
	restore(tx, d, m)
	switch {
	case c == noCall:
		return nil, refusal.Invalid("%s %s is not a Register, an Update or a De-register", coapmsg.CodeString(m.Code), cleanPath(m, message.URIPath))
	case c == register:
		endpoint = cmp.Or(endpoint, parameters(m).Get("ep"))
		if err := checkEndpoint(endpoint); err != nil {
			return nil, refusal.Invalid("%v", err)
		}
		if location == "" {
			return nil, refusal.Invalid("a Register needs its location")
		}
		d = learn(tx, endpoint)
	case d.GetApi().GetRegistration() == nil:
		return nil, refusal.NotFound("there is no registration at %s", cleanPath(m, message.URIPath))
	case c == deregister && cleanPath(m, message.URIPath) != d.Api.Registration.Location:
		return d, nil // the device has registered anew since
	}
	e.learnNumber(tx, d, parameters(m).Get("sms"))
	e.follow(tx, d, c, m, path.Clean("/"+location), pb.Transport_TRANSPORT_HOST)
	return d, nil
}

// restore gives a device its expired registration back, if the host has accepted a call at
// its location and has not given that location to another.
func restore(tx *store.Tx, d *record.Device, m *message.Message) {
	location := cleanPath(m, message.URIPath)
	if location != d.GetExpired().GetLocation() || tx.Devices.ByLocation(location) != nil {
		return
	}
	old := modeOf(d.Api)
	d.Api.Registration, d.Expired = d.Expired, nil
	rebind(d, old)
	tx.Devices.Put(d)
}

func learn(tx *store.Tx, endpoint string) *record.Device {
	if d := tx.Devices.Get(endpoint); d != nil {
		return d
	}
	return &record.Device{Api: &pb.Device{Endpoint: endpoint, Binding: "U", Presence: pb.Presence_PRESENCE_AWAKE}}
}

// learnNumber takes the number that a device claims, unless that would undo
// what was provisioned or take it from a device that is still registered.
func (e *Engine) learnNumber(tx *store.Tx, d *record.Device, claimed string) {
	number, err := phone.FromDevice(claimed, e.settings.Load().Region)
	if claimed == "" || err == nil && number == d.Api.Number {
		return
	}
	var why string
	switch holder := tx.Devices.ByNumber(number); {
	case err != nil:
		why = fmt.Sprintf("its sms= is not used: %.200v", err)
	case d.Api.Number != "" && !d.LearnedNumber:
		why = fmt.Sprintf("it claims the number %s, and keeps the provisioned one", number)
	case established(holder):
		why = fmt.Sprintf("it claims the number %s, which belongs to %q", number, holder.Api.Endpoint)
	case holder != nil:
		e.setNumber(tx, holder, "")
	}
	if why != "" {
		tx.Emit(&pb.Event{Endpoint: d.Api.Endpoint, Number: d.Api.Number, Kind: &pb.Event_Notice{Notice: refused(why)}})
	} else {
		e.setNumber(tx, d, number)
	}
}

func (e *Engine) follow(tx *store.Tx, d *record.Device, c call, m *message.Message, location string, by pb.Transport) {
	d.Reported = true
	if c == deregister {
		e.sms.EndObservations(tx, d.Api.Number, pb.Reason_REASON_DEREGISTERED)
		e.unregister(tx, d, pb.Change_CHANGE_DEREGISTERED)
		return
	}
	old, event, query := modeOf(d.Api), pb.Change_CHANGE_UPDATED, parameters(m)
	if c == register {
		if d.Api.Registration != nil && e.settings.Load().ClearQueueOnRegister {
			e.cancelAll(tx, d, pb.Reason_REASON_NEW_REGISTRATION, "the device registered anew")
		}
		// LwM2M has the server begin its observations again after each Register.
		e.sms.EndObservations(tx, d.Api.Number, pb.Reason_REASON_NEW_REGISTRATION)
		// A host that has lost its state gives the same location out again.
		if holder := tx.Devices.ByLocation(location); holder != nil && holder != d && location != "/" {
			e.unregister(tx, holder, pb.Change_CHANGE_EXPIRED)
		}
		event, d.Api.Registration = pb.Change_CHANGE_REGISTERED, newRegistration(tx, query, location, by)
		d.Expired = nil
	}
	if c == register || len(m.Payload) > 0 {
		d.RootPath = rootPath(m.Payload)
		d.Api.Objects, d.Api.ObjectsTruncated = registeredObjects(m.Payload)
	}
	amend(tx, d.Api.Registration, query, m.Payload)
	keepLearned(d)
	rebind(d, old)
	change(tx, d, event)
	e.heard(tx, d, by)
	e.advance(tx, deviceQueue(d))
}

var validVersion = regexp.MustCompile(`^\d\.\d$`)

func newRegistration(tx *store.Tx, query url.Values, location string, by pb.Transport) *pb.Registration {
	r := &pb.Registration{Version: "1.0", Binding: "U", Lifetime: durationpb.New(defaultLifetime), Transport: by, CreateTime: tx.Timestamp()}
	if location != "/" {
		r.Location = strings.ReplaceAll(location, "\x00", "\uFFFD")
	}
	if by == pb.Transport_TRANSPORT_SMS {
		r.Binding = "S"
	}
	if v := query.Get("lwm2m"); validVersion.MatchString(v) {
		r.Version = v
	}
	return r
}

// amend applies what a Register or an Update says. The host has accepted it, so
// a value that makes no sense is passed over rather than refused.
func amend(tx *store.Tx, r *pb.Registration, query url.Values, links []byte) {
	queued := query.Has("Q") || r.Version != "1.0" && strings.Contains(r.Binding, "Q")
	if letters, err := checkBinding(query.Get("b")); err == nil && letters != "" {
		r.Binding = letters
	}
	if queued && !strings.Contains(r.Binding, "Q") {
		r.Binding += "Q"
	}
	if seconds, err := strconv.ParseUint(query.Get("lt"), 10, 32); err == nil {
		r.Lifetime = durationpb.New(time.Duration(seconds) * time.Second)
	}
	r.ExpireTime = nil
	if r.Lifetime.AsDuration() > 0 {
		r.ExpireTime = timestamppb.New(tx.Now().Add(r.Lifetime.AsDuration()))
	}
	if instance, ok := serverInstance(links); ok {
		r.ServerInstance = &instance
	}
}

func (e *Engine) unregister(tx *store.Tx, d *record.Device, c pb.Change) {
	old := modeOf(d.Api)
	if d.Api.Registration != nil {
		// Under its provisioned binding, what waits for its host might leave as SMS.
		d.Api.Binding, d.BindingRegistered = registeredBinding(d.Api), true
		d.UnregisteredTime = tx.After(0)
	}
	d.Api.Registration = nil
	rebind(d, old)
	change(tx, d, c)
	e.sleep(tx, d)
}
