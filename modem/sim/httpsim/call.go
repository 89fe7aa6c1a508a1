package httpsim

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

func (c call) post(ctx context.Context, client *http.Client) bool {
	req, err := http.NewRequestWithContext(ctx, cmp.Or(c.method, http.MethodPost), c.url, strings.NewReader(c.body))
	if err != nil {
		return false
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	maps.Copy(req.Header, c.header)
	resp, err := client.Do(req)
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	return resp.StatusCode/100 == 2
}

type object = map[string]any

func answer(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body)
}

// number returns a numeric field, or zero.
func number(v url.Values, name string) int {
	n, _ := strconv.Atoi(v.Get(name))
	return n
}

func duration(v url.Values, name string, unit time.Duration) time.Duration {
	return time.Duration(number(v, name)) * unit
}

// messageID names an inbound message. The time sets it apart from one with the
// same number in an earlier run of the simulator.
func messageID(m sim.Message) string { return fmt.Sprintf("%016x%016x", m.Time.Unix(), m.ID) }
