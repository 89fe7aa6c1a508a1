// Package apispec checks requests to a simulated carrier against the carrier's
// own OpenAPI files. Only tests import it.
package apispec

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

var files = map[string][]string{"1nce": {"1nce-authorization.yml", "1nce-sim-management-v2.yml"}, "emnify": {"emnify.yml"}}

var (
	loading sync.Mutex
	loaded  = map[string]Spec{}
)

// Spec is one carrier's files.
type Spec []*openapi3.T

// Load returns the files of "1nce" or "emnify".
func Load(t testing.TB, carrier string) Spec {
	t.Helper()
	loading.Lock()
	defer loading.Unlock()
	if loaded[carrier] != nil {
		return loaded[carrier]
	}
	var spec Spec
	for _, name := range files[carrier] {
		// Neither carrier's file is valid as a whole, so that is not checked.
		doc, err := openapi3.NewLoader().LoadFromData(testenv.Vectors(t, "carriers/"+name))
		if err != nil {
			t.Fatal(err)
		}
		spec = append(spec, doc)
	}
	loaded[carrier] = spec
	return spec
}

// Proxy returns a carrier bearer's URL with a base that checks each request, and
// then passes it on. A request that the files do not allow fails the test.
func Proxy(t testing.TB, bearer string) string {
	t.Helper()
	u, err := url.Parse(bearer)
	if err != nil {
		t.Fatal(err)
	}
	query := u.Query()
	base, err := url.Parse(query.Get("base"))
	if err != nil || base.Hostname() != "127.0.0.1" {
		t.Fatalf("the base %q is no simulator", query.Get("base"))
	}
	spec := Load(t, strings.TrimPrefix(u.Scheme, "carrier+"))
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: base.Scheme, Host: base.Host})
	forward.Transport = &http.Transport{DisableKeepAlives: true}
	forward.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := spec.Check(r); err != nil && r.Context().Err() == nil {
			t.Errorf("%s %s: %v", r.Method, r.URL, err)
		}
		forward.ServeHTTP(w, r)
	}))
	t.Cleanup(proxy.Close)
	query.Set("base", proxy.URL+base.Path)
	u.RawQuery = query.Encode()
	return u.String()
}

// Check returns what is wrong with a request, whose body can then still be read.
// Unlike the files, it allows no parameter and no member that they do not name.
func (s Spec) Check(r *http.Request) error {
	route, values := s.route(r)
	if route == nil {
		return errors.New("the carrier has no such operation")
	}
	var body []byte
	if r.Body != nil {
		var err error
		if body, err = io.ReadAll(r.Body); err != nil {
			return err
		}
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	options := &openapi3filter.Options{AuthenticationFunc: authentication, SkipSettingDefaults: true}
	if strings.HasSuffix(route.Path, "/authenticate") {
		options.AuthenticationFunc = openapi3filter.NoopAuthenticationFunc // emnify's file wants a token even for the login
	}
	err := openapi3filter.ValidateRequest(r.Context(), &openapi3filter.RequestValidationInput{Request: r, PathParams: values, Route: route, Options: options})
	if err != nil {
		return err
	}
	for name := range r.URL.Query() {
		if route.Operation.Parameters.GetByInAndName("query", name) == nil {
			return fmt.Errorf("the parameter %q is unknown", name)
		}
	}
	if len(body) == 0 {
		return nil
	}
	if route.Operation.RequestBody == nil {
		return errors.New("the operation takes no body")
	}
	var value any
	if err := json.Unmarshal(body, &value); err != nil {
		return err
	}
	return knownMembers(value, route.Operation.RequestBody.Value.Content.Get("application/json").Schema.Value)
}

func authentication(_ context.Context, in *openapi3filter.AuthenticationInput) error {
	scheme, credentials, _ := strings.Cut(in.RequestValidationInput.Request.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, in.SecurityScheme.Scheme) || credentials == "" {
		return fmt.Errorf("%s authentication is missing", in.SecurityScheme.Scheme)
	}
	return nil
}

func knownMembers(value any, schema *openapi3.Schema) error {
	members, _ := value.(map[string]any)
	for name, member := range members {
		property := schema.Properties[name]
		if property == nil {
			return fmt.Errorf("the member %q is unknown", name)
		}
		if err := knownMembers(member, property.Value); err != nil {
			return err
		}
	}
	return nil
}

// route finds a request's operation. The library's routers want a valid file.
func (s Spec) route(r *http.Request) (*routers.Route, map[string]string) {
	for _, doc := range s {
		server, _ := url.Parse(doc.Servers[0].URL)
		for _, template := range doc.Paths.InMatchingOrder() {
			values, ok := match(strings.TrimSuffix(server.Path, "/")+template, r.URL.Path)
			item := doc.Paths.Value(template)
			if operation := item.GetOperation(r.Method); ok && operation != nil {
				return &routers.Route{Spec: doc, Path: template, PathItem: item, Method: r.Method, Operation: operation}, values
			}
		}
	}
	return nil, nil
}

func match(template, path string) (values map[string]string, ok bool) {
	if strings.Count(template, "/") != strings.Count(path, "/") {
		return nil, false
	}
	values, segments := map[string]string{}, strings.Split(path, "/")
	for i, want := range strings.Split(template, "/") {
		if name := strings.Trim(want, "{}"); name != want {
			values[name] = segments[i]
		} else if want != segments[i] {
			return nil, false
		}
	}
	return values, true
}
