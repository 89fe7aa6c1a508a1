package carrier

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem/internal/params"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

// dialect is what differs between the carriers.
type dialect struct {
	name, base string
	// requests is how many the bearer makes in rateWindow, unless its URL says otherwise.
	requests int
	// login checks the URL's credentials, and returns the request that yields a token.
	login func(*url.URL, *params.Reader) webhook.Request
	// lockout is how long the carrier locks an account after three refused logins.
	lockout time.Duration
	// sims is the path of the list of SIMs. Each SIM lies below it, under its id.
	sims string
	// sizeParameter and pageSize ask for the largest page of that list.
	sizeParameter string
	pageSize      int
	// readSIM reads a row of that list.
	readSIM func(json.RawMessage) (entry, error)
	// idField is the member of a call's endpoint that holds the SIM's id.
	idField string
	// messagePage is the size of a page of a SIM's messages, or 0 if they come all at once.
	messagePage int
	// signs is set if the carrier can sign its calls.
	signs bool
	// longestSource is the most digits of a number whose SMS reach the webhook, if there is a limit.
	longestSource int
}

var dialects = map[string]*dialect{
	"carrier+1nce": {
		name: "1nce", base: "https://api.1nce.com/management-api",
		requests: 6000, // 1NCE sets no limit, and asks for restraint
		login:    loginAt1NCE,
		sims:     "/v2/sims", sizeParameter: "pageSize", pageSize: 100, readSIM: read1NCE,
		idField: "name", messagePage: 1000,
	},
	"carrier+emnify": {
		name: "emnify", base: "https://cdn.emnify.net/api/v1",
		requests: 2000,
		login:    loginAtEmnify, lockout: 5 * time.Minute,
		sims: "/endpoint", sizeParameter: "per_page", pageSize: 1000, readSIM: readEmnify,
		idField: "id", signs: true, longestSource: 7,
	},
}

func loginAt1NCE(u *url.URL, q *params.Reader) webhook.Request {
	webhook.Credentials(u, q, "carrier+1nce://CLIENT_ID:SECRET@")
	return webhook.Request{Method: http.MethodPost, Path: "/oauth/token", Basic: u.User, JSON: map[string]string{"grant_type": "client_credentials"}, Login: true}
}

func loginAtEmnify(u *url.URL, q *params.Reader) webhook.Request {
	token, _ := u.User.Password()
	if token == "" || u.User.Username() != "" || strings.Trim(u.Path, "/") != "" {
		q.Failf("the URL must start carrier+emnify://:APPLICATION_TOKEN@, with nothing before the colon")
	}
	return webhook.Request{Method: http.MethodPost, Path: "/authenticate", JSON: map[string]string{"application_token": token}, Login: true}
}

// digits is a member that the carriers write now as a string, and now as a number.
type digits string

func (d *digits) UnmarshalJSON(data []byte) error {
	if json.Unmarshal(data, (*string)(d)) == nil {
		return nil
	}
	return json.Unmarshal(data, (*json.Number)(d))
}

// card is what both carriers tell of a SIM.
type card struct {
	ICCID     digits `json:"iccid"`
	FullICCID digits `json:"iccid_with_luhn"`
	IMSI      digits `json:"imsi"`
	MSISDN    digits `json:"msisdn"`
}

func (c card) sim(name string, imei digits) SIM {
	sim := SIM{Name: name, Number: international(string(c.MSISDN)), ICCID: string(c.FullICCID), IMSI: string(c.IMSI), IMEI: imeiOf(string(imei))}
	if sim.ICCID == "" {
		sim.ICCID = string(c.ICCID)
	}
	return sim
}

func read1NCE(data json.RawMessage) (entry, error) {
	var row struct {
		card
		IMEI  digits `json:"imei"`
		Label string `json:"label"`
	}
	err := json.Unmarshal(data, &row)
	return entry{string(row.ICCID), row.sim(row.Label, row.IMEI)}, err
}

func readEmnify(data json.RawMessage) (entry, error) {
	var row struct {
		ID   digits `json:"id"`
		Name string `json:"name"`
		IMEI digits `json:"imei"`
		SIM  card   `json:"sim"`
	}
	err := json.Unmarshal(data, &row)
	return entry{string(row.ID), row.SIM.sim(row.Name, row.IMEI)}, err
}

// imeiOf returns the IMEI within an IMEISV, which has a software version in place
// of the check digit (23.003 §6.2 and annex B). Anything else stays as it is.
func imeiOf(imeisv string) string {
	const body = 14
	if len(imeisv) != body+2 || strings.Trim(imeisv, "0123456789") != "" {
		return imeisv
	}
	sum := 0
	for i, digit := range []byte(imeisv[:body]) {
		n := int(digit-'0') << (i % 2)
		sum += n/10 + n%10
	}
	return imeisv[:body] + strconv.Itoa((10-sum%10)%10)
}

// international gives an MSISDN its "+".
func international(msisdn string) string {
	if msisdn == "" {
		return ""
	}
	return "+" + strings.TrimPrefix(msisdn, "+")
}

// simPath returns the path of a SIM, or of something below it.
func (d *dialect) simPath(id string, below ...string) string {
	path := d.sims + "/" + url.PathEscape(id)
	for _, name := range below {
		path += "/" + url.PathEscape(name)
	}
	return path
}
