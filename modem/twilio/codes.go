package twilio

import (
	"net/url"
	"slices"
	"strconv"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

const (
	reactivate     = "see the account's state and balance in Twilio's console"
	registerSender = "register the sender in Twilio's console"
)

// accountErrors gives the remedy for each error that any message would meet.
var accountErrors = map[int]string{
	10001: reactivate, 20005: reactivate, 30002: reactivate, 30037: reactivate,
	21212: webhook.CheckSource, 21267: webhook.CheckSource, 21601: webhook.CheckSource, 21603: webhook.CheckSource,
	21606: webhook.CheckSource, 21659: webhook.CheckSource, 21660: webhook.CheckSource, 21661: webhook.CheckSource,
	21609: webhook.CheckCallback,
	30032: registerSender, 30034: registerSender,
}

// recipientErrors are those of a number that is wrong, has opted out, or is one
// that the account may not send to.
var recipientErrors = []int{21211, 21265, 21266, 21268, 21408, 21608, 21610, 21612, 21614, 21635}

// recipientBusy is the limit on messages between two numbers.
const recipientBusy = 14107

var (
	// passingErrors are those of a full queue, an unreachable handset, congestion,
	// a rate and an ended validity.
	passingErrors = []int{30001, 30003, 30017, 30022, 30036}
	// unknownErrors do not tell what became of the message: no code, an unknown
	// error and a missing segment.
	unknownErrors = []int{0, 30008, 30009}
)

func (b *bearer) report(v url.Values) modem.Report {
	status := v.Get("MessageStatus")
	r := modem.Report{ID: v.Get("MessageSid"), To: v.Get("To"), Detail: status}
	code, _ := strconv.Atoi(v.Get("ErrorCode")) // 0 if there is none
	if code != 0 {
		r.Detail += ", error " + strconv.Itoa(code)
	}
	switch status {
	case "accepted", "scheduled", "queued", "sending", "sent":
		r.State = modem.Pending
	case "delivered":
		r.State = modem.Delivered
	case "canceled":
		r.State = modem.Lapsed
	case "undelivered", "failed":
		r.State = modem.Undeliverable
		r.Uncertain = slices.Contains(unknownErrors, code)
		if r.Uncertain || slices.Contains(passingErrors, code) {
			r.State = modem.Lapsed
		}
		if remedy := accountErrors[code]; remedy != "" {
			// Twilio accepted the message, and refuses it only now.
			r.State = modem.Lapsed
			r.Detail = b.Unusable(r.Detail, remedy).Error()
		}
	}
	return r
}
