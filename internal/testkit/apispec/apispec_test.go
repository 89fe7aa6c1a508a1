package apispec

import (
	"net/http/httptest"
	"strings"
	"testing"
)

func TestCheckFindsEachKindOfMistake(t *testing.T) {
	const send = `{"payload":"00","dcs":4,"udh":"050003CC0201","source_address":"4000","source_address_type":{"id":161},"expiry_date":"2028-03-14T16:10:29Z"}`
	for carrier, sims := range map[string]string{"1nce": "/management-api/v2/sims", "emnify": "/api/v1/endpoint"} {
		spec := Load(t, carrier)
		check := func(method, path, body, authorization string) error {
			r := httptest.NewRequestWithContext(t.Context(), method, sims+path, strings.NewReader(body))
			r.Header.Set("Content-Type", "application/json")
			r.Header.Set("Authorization", authorization)
			return spec.Check(r)
		}
		if err := check("POST", "/1/sms", send, "Bearer a"); err != nil {
			t.Errorf("%s: a right send is refused: %v", carrier, err)
		}
		edited := func(old, wrong string) error {
			return check("POST", "/1/sms", strings.Replace(send, old, wrong, 1), "Bearer a")
		}
		for mistake, err := range map[string]error{
			"a misspelt member":       edited("expiry_date", "expiryDate"),
			"a misspelt inner member": edited(`"id"`, `"type"`),
			"a wrong type":            edited(`"dcs":4`, `"dcs":"4"`),
			"a wrong path":            check("POST", "/1/message", send, "Bearer a"),
			"a wrong method":          check("PUT", "/1/sms", send, "Bearer a"),
			"a misspelt parameter":    check("GET", "?page_size=1", "", "Bearer a"),
			"a parameter's type":      check("GET", "?page=first", "", "Bearer a"),
			"no token":                check("GET", "", "", "Basic a"),
		} {
			if err == nil {
				t.Errorf("%s: %s passes", carrier, mistake)
			}
		}
	}
}
