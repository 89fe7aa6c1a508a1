package httpsim

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

// carrier is the API of 1NCE or of emnify. The server's lock guards its fields.
type carrier struct {
	*Server
	*http.ServeMux
	emnify bool
	// base is the path of the API.
	base string
	// numbers holds the number of each SIM, or "" for one that has left the account.
	numbers []string
	// messages holds the records of all SIMs, the oldest first.
	messages []*carrierMessage
	// requests holds the times of the latest ones, for emnify's limit.
	requests []time.Time
}

const (
	// The ids of the first SIM.
	firstICCID, firstEndpoint = 8988228000000000001, 1001
	// emnify takes so many requests in so long.
	emnifyRequests, emnifyWindow = 2000, 5 * time.Minute
	tokenLifetime                = time.Hour
)

func newCarrier(s *Server, name string) *carrier {
	c := &carrier{Server: s, ServeMux: http.NewServeMux(), emnify: name == "emnify", base: "/management-api"}
	login, sims := "/oauth/token", "/v2/sims"
	if c.emnify {
		c.base, login, sims = "/api/v1", "/authenticate", "/endpoint"
	}
	c.HandleFunc("POST "+c.base+login, c.login)
	c.HandleFunc("GET "+c.base+sims, c.guard(c.listSIMs))
	for route, handle := range map[string]func(http.ResponseWriter, *http.Request, int){
		"GET ": c.showSIM, "POST /sms": c.send, "GET /sms": c.listMessages, "GET /sms/{id}": c.showMessage, "DELETE /sms/{id}": c.cancel,
	} {
		method, below, _ := strings.Cut(route, " ")
		c.HandleFunc(method+" "+c.base+sims+"/{sim}"+below, c.guard(c.withSIM(handle)))
	}
	return c
}

// SetSIMs gives a carrier's account its SIMs. The n-th number is that of the n-th
// SIM, and "" stands for a SIM that has left the account. Other providers have no SIMs.
func (s *Server) SetSIMs(numbers ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c, ok := s.provider.(*carrier); ok {
		c.numbers = slices.Clone(numbers)
	}
}

func (c *carrier) bearer(u *url.URL, query url.Values) {
	u.Scheme = "carrier+" + u.Scheme
	query.Set("base", "http://"+c.config.Address+c.base)
	if c.emnify {
		u.User = url.UserPassword("", c.config.Password)
		query.Set("signature", c.secret)
	} else {
		query.Set("secret", c.secret)
	}
}

func refuseWith(w http.ResponseWriter, code int, message string) {
	answer(w, code, object{"error_code": 1000 + code, "error_token": strings.ReplaceAll(http.StatusText(code), " ", ""), "message": message})
}

// jwt returns a token that is signed with a key.
func jwt(key string) string {
	now := time.Now()
	encode := base64.RawURLEncoding.EncodeToString
	claims := fmt.Appendf(nil, `{"iat":%d,"exp":%d}`, now.Unix(), now.Add(tokenLifetime).Unix())
	return webhook.SignJWT("HS256", key, encode([]byte(`{"alg":"HS256","typ":"JWT"}`))+"."+encode(claims))
}

func (c *carrier) tokenKey() string { return "token " + c.secret }

func (c *carrier) login(w http.ResponseWriter, r *http.Request) {
	var body map[string]string
	_ = json.NewDecoder(r.Body).Decode(&body) // a fault leaves no credentials
	user, password, _ := r.BasicAuth()
	switch {
	case c.emnify && c.authorized(c.config.User, body["application_token"]):
		answer(w, http.StatusOK, object{"auth_token": jwt(c.tokenKey())})
	case c.emnify:
		w.WriteHeader(http.StatusUnauthorized)
	case c.authorized(user, password) && body["grant_type"] == "client_credentials":
		answer(w, http.StatusOK, object{"status_code": http.StatusOK, "access_token": jwt(c.tokenKey()), "token_type": "bearer", "expires_in": tokenLifetime.Seconds()})
	default:
		answer(w, http.StatusBadRequest, object{"statusCode": http.StatusBadRequest, "errorCode": "BadCredentials", "message": "Bad credentials."})
	}
}

// guard checks a request's token and the rate.
func (c *carrier) guard(handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "); {
		case !webhook.VerifyJWT(token, c.tokenKey(), time.Now()):
			w.WriteHeader(http.StatusUnauthorized)
		case c.emnify && !c.withinRate():
			refuseWith(w, http.StatusTooManyRequests, "Too many requests")
		default:
			handle(w, r)
		}
	}
}

func (c *carrier) withinRate() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.requests) > 0 && time.Since(c.requests[0]) >= emnifyWindow {
		c.requests = c.requests[1:]
	}
	if len(c.requests) >= emnifyRequests {
		return false
	}
	c.requests = append(c.requests, time.Now())
	return true
}

// withSIM passes on the place of the SIM that a path names.
func (c *carrier) withSIM(handle func(http.ResponseWriter, *http.Request, int)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id, _ := strconv.ParseInt(r.PathValue("sim"), 10, 64) // 0 is no SIM's
		sim := id - firstICCID
		if c.emnify {
			sim = id - firstEndpoint
		}
		if c.numberOf(sim) == "" {
			refuseWith(w, http.StatusNotFound, "Element not found")
			return
		}
		handle(w, r, int(sim))
	}
}

func (c *carrier) numberOf(sim int64) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if sim < 0 || sim >= int64(len(c.numbers)) {
		return ""
	}
	return c.numbers[sim]
}

func iccid(sim int) string { return strconv.FormatInt(firstICCID+int64(sim), 10) }

// withLuhn appends the check digit.
func withLuhn(digits string) string {
	sum := 0
	for i, digit := range slices.Backward([]byte(digits)) {
		n := int(digit-'0') << ((len(digits) - i) % 2)
		sum += n/10 + n%10
	}
	return digits + strconv.Itoa((10-sum%10)%10)
}

// endpoint is how a message names its SIM.
func (c *carrier) endpoint(sim int) object {
	if c.emnify {
		return object{"id": firstEndpoint + sim, "name": fmt.Sprint("sim-", sim+1)}
	}
	return object{"id": firstEndpoint + sim, "name": iccid(sim)}
}

// row is a SIM as the list has it.
func (c *carrier) row(sim int, number string) object {
	card := object{
		"iccid": iccid(sim), "iccid_with_luhn": withLuhn(iccid(sim)), "imsi": fmt.Sprintf("90140%010d", sim+1), "msisdn": strings.TrimPrefix(number, "+"),
	}
	imei := fmt.Sprintf("00440000%06d", (sim+1)%1_000_000)
	if !c.emnify {
		card["imei"], card["label"], card["status"] = imei+"01", fmt.Sprint("sim-", sim+1), "Enabled"
		return card
	}
	row := c.endpoint(sim)
	row["imei"], row["imei_with_luhn"], row["sim"] = imei+"01", withLuhn(imei), card
	return row
}

func (c *carrier) showSIM(w http.ResponseWriter, _ *http.Request, sim int) {
	answer(w, http.StatusOK, c.row(sim, c.numberOf(int64(sim))))
}

func (c *carrier) listSIMs(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	size := cmp.Or(number(query, "pageSize"), 10)
	if c.emnify {
		size = cmp.Or(number(query, "per_page"), 1000)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	var sims []int
	for sim, n := range c.numbers {
		if n != "" {
			sims = append(sims, sim)
		}
	}
	rows := []object{}
	for _, sim := range pageOf(w, sims, number(query, "page"), size) {
		rows = append(rows, c.row(sim, c.numbers[sim]))
	}
	answer(w, http.StatusOK, rows)
}

// pageOf returns a page of a list, and sets the headers that describe the list.
func pageOf[T any](w http.ResponseWriter, all []T, page, size int) []T {
	size = min(max(size, 1), 1000)
	page = min(max(page, 1), len(all)+1)
	w.Header().Set("X-Total-Count", strconv.Itoa(len(all)))
	w.Header().Set("X-Total-Pages", strconv.Itoa((len(all)+size-1)/size))
	return all[min((page-1)*size, len(all)):min(page*size, len(all))]
}
