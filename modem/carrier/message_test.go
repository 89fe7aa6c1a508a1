package carrier

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

func ExampleOpen() {
	u, _ := url.Parse("carrier+1nce://CLIENT_ID:SECRET@?source=4000&base=http://127.0.0.1:1")
	bearer, err := Open(u, modem.Options{})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer bearer.Close()
	can := bearer.Capabilities()
	fmt.Println(can.Sender, can.Binary, can.Carrier)
	// Output: 4000 true true
}

func TestCheckNamesTheMistake(t *testing.T) {
	for raw, want := range map[string]string{
		"carrier+1nce://hidden@?source=4000":                                  "CLIENT_ID:SECRET",
		"carrier+emnify://hidden@?source=4000":                                ":APPLICATION_TOKEN@",
		"carrier+emnify://:hidden@":                                           "source is required",
		"carrier+emnify://:hidden@127.0.0.1?source=4000":                      "takes no host",
		"carrier+emnify://:hidden@?source=4000&listen=127.0.0.1:0":            "set secret",
		"carrier+1nce://a:hidden@?source=4000&listen=127.0.0.1:0&signature=a": "set secret",
		"carrier+1nce://a:hidden@?source=4000&requests=1":                     "from 100",
		"carrier+other://a:hidden@?source=4000":                               "neither",
	} {
		u, _ := url.Parse(raw)
		if err := Check(u); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%s: got %v, want %q", raw, err, want)
		}
	}
}

func fields(t *testing.T, body string) url.Values {
	t.Helper()
	v, err := webhook.Fields([]byte(body))
	must(t, err)
	return v
}

// The shapes are those of the examples on 1NCE's and emnify's pages about SMS callbacks.
func TestDocumentedCallsAreRead(t *testing.T) {
	for body, want := range map[string]string{
		`{"id":62,"payload":"hi","submit_date":"2024-12-16 07:01:00","source_address":"882285100000018","dcs":0,"multi_part_info":{"partno":1,"total":1,"identifier":62}}`: "62 +882285100000018 07:01  6869",
		`{"id":1,"source_address":447700900123,"dest_address":4000,"payload":"hi","dcs":0,"pid":0,"submit_date":{}}`:                                                       "1 +447700900123 00:00  6869",
		`{"id":9007199254740993,"source_address":"1","payload":"40aB","dcs":245,"multi_part_info":{"partno":2,"total":3,"identifier":204}}`:                                "9007199254740993 +1 00:00 050003cc0302 40ab",
		`{"id":2,"source_address":"1","payload":"Ж","dcs":8,"submit_date":"2024-12-16T08:01:00.000+0100","multi_part_info":null}`:                                          "2 +1 07:01  0416",
	} {
		m := inbound(fields(t, body))
		equal(t, body, fmt.Sprintf("%s %s %s %x %x%s", m.Key, m.From, m.Time.UTC().Format("15:04"), m.Part.Header.Bytes(), m.Part.Data, m.Fault), want)
	}
	for body, want := range map[string]modem.Report{
		`{"id":7,"status":{"id":4,"status":"DELIVERED"}}`:                 {ID: "7", State: modem.Delivered, Detail: "delivered"},
		`{"id":7,"status":{"status":"EXPIRED"}}`:                          {ID: "7", State: modem.Lapsed, Detail: "expired"},
		`{"id":7,"status":{"id":5}}`:                                      {ID: "7", State: modem.Lapsed, Detail: "failed", Uncertain: true},
		`{"id":7,"status":{"id":3},"detail":{"sms":{"id":"5517342817"}}}`: {ID: "5517342817", OtherID: "7", State: modem.Pending, Detail: "buffered"},
		`{"id":7,"status":{"id":4},"payload":"a"}`:                        {},
	} {
		equal(t, body, report(fields(t, body)), want)
	}
}

func TestCallThatCannotBeReadIsAFault(t *testing.T) {
	for _, rest := range []string{
		`"payload":"4g","dcs":4`, `"payload":"a","dcs":256`, `"payload":"a","udh":"0500"`, `"status":{"id":9}`,
		`"payload":"a","multi_part_info":{"partno":3,"total":2}`, `"payload":"a","multi_part_info":{"partno":"1","total":"2"}`,
	} {
		if m := inbound(fields(t, `{"id":1,"source_address":"1",`+rest+`}`)); m.Fault == "" {
			t.Errorf("%s came as %+v", rest, m)
		}
	}
}

func TestRandomPartsSurviveTheCarriersForm(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		want := bearertest.RandomPart(random)
		text, _ := want.Text()
		body, err := json.Marshal(newSubmission(webhook.Submission{Outbound: modem.Outbound{Part: want}, From: "4000", Text: text}, time.Time{}))
		must(t, err)
		bearertest.SamePart(t, string(body), inbound(fields(t, string(body))).Part, want)
	}
}

func FuzzCarrierJSON(f *testing.F) {
	f.Add(`{"id":1,"source_address":"1","payload":"40ab","dcs":4,"multi_part_info":{"partno":2,"total":3,"identifier":204}}`)
	f.Add(`{"id":7,"status":{"id":4},"detail":{"sms":{"id":"5"}},"iccid":"1","sim":{"msisdn":1}}`)
	f.Fuzz(func(t *testing.T, body string) {
		v, _ := webhook.Fields([]byte(body))
		if m := inbound(v); m.Fault == "" && (m.From == "" || m.Part.Alphabet() == sms.Binary && 2*len(m.Part.Data) != len(v.Get("payload"))) {
			t.Errorf("came as %+v", m)
		}
		if r := report(v); r.State != 0 && (v.Has("payload") || !v.Has("status")) {
			t.Errorf("reported as %+v", r)
		}
		for _, d := range dialects {
			if e, err := d.readSIM([]byte(body)); err == nil && e.Number != "" && e.Number[0] != '+' {
				t.Errorf("listed as %+v", e)
			}
		}
	})
}

// The digits are those of the example in 23.003 annex B.
func TestIMEISVGivesItsIMEI(t *testing.T) {
	for given, want := range map[string]string{"2605317931138301": "260531793113837", "260531793113837": "260531793113837", "": ""} {
		equal(t, given, imeiOf(given), want)
	}
}
