package httpapi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// readBody returns a request's whole body, within the limits of size and time.
func (a *api) readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	tooLarge := refusal.New(pb.Reason_REASON_TOO_LARGE, "the body has more than %d bytes, which is the setting http_max_body", a.MaxBody)
	if r.ContentLength > int64(a.MaxBody) {
		return nil, tooLarge
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, int64(a.MaxBody)))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, withStatus(http.StatusRequestTimeout,
			refusal.Invalid("the body did not arrive within %v, which is the setting http_read_timeout", a.ReadTimeout))
	case err != nil:
		return nil, refusal.Invalid("the body could not be read: %v", err)
	}
	// Three bytes can become an empty message of a few hundred. Even a device with only a short name takes 20.
	if n, most := countObjects(body), max(a.MaxBody/20, 10_000); n > most {
		return nil, refusal.New(pb.Reason_REASON_TOO_LARGE, "the body has %d JSON objects; the most is %d, one for each 20 bytes of http_max_body", n, most)
	}
	// Some Windows programs begin a text with a byte order mark.
	return bytes.TrimPrefix(body, []byte("\uFEFF")), nil
}

// countObjects counts the opening braces of a JSON text that are outside its strings.
func countObjects(text []byte) (n int) {
	inString := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case c == '"':
			inString = !inString
		case c == '{' && !inString:
			n++
		}
	}
	return n
}

// newCall returns the request for grpc-gateway. It refuses what that would pass
// over in silence, and leaves out the headers that it would act on: a body is
// JSON under any Content-Type, since curl -d calls it a form.
func (rt route) newCall(r *http.Request, escapedPath string, body []byte) (*http.Request, error) {
	key, keyErr := idempotencyKey(r.Header)
	if err := cmp.Or(rt.checkURL(r.URL), rt.checkBody(body), keyErr); err != nil {
		return nil, err
	}
	call := r.Clone(withKey(r.Context(), key))
	call.URL.RawPath = escapedPath
	call.Header = http.Header{"Authorization": r.Header["Authorization"]}
	call.Body = io.NopCloser(bytes.NewReader(body))
	return call, nil
}

// mapKey matches the key in a parameter such as filter.labels[site], which the OpenAPI file calls filter.labels[string].
var mapKey = regexp.MustCompile(`\[.*\]$`)

func (rt route) checkURL(u *url.URL) error {
	if !utf8.ValidString(u.Path) {
		return refusal.Invalid("the path is not UTF-8")
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return refusal.Invalid("the query: %v", err)
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		switch {
		case len(rt.query) == 0:
			return refusal.Invalid("unknown query parameter %q; %s %s takes none", name, rt.method, rt.path)
		case !slices.Contains(rt.query, mapKey.ReplaceAllString(name, "[string]")):
			return refusal.Invalid("unknown query parameter %q; known: %s", name, strings.Join(rt.query, ", "))
		case !utf8.ValidString(name + query.Get(name)):
			return refusal.Invalid("the query parameter %s is not UTF-8", name)
		}
	}
	return nil
}

func (rt route) checkBody(body []byte) error {
	if len(bytes.TrimSpace(body)) == 0 {
		return nil
	}
	var value json.RawMessage
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(body, &value)); ok {
		return refusal.Invalid("the body is not JSON: at byte %d: %v", syntax.Offset, syntax)
	}
	switch {
	case value[0] != '{':
		return refusal.Invalid("the body is not a JSON object")
	case !rt.hasBody && string(value) != "{}":
		return refusal.Invalid("%s %s takes no body", rt.method, rt.path)
	}
	return nil
}
