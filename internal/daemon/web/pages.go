package web

import (
	"bytes"
	"embed"
	"html/template"
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
)

//go:embed assets
var assets embed.FS

// html/template keeps markup out. A page's parts that have data-live are those that refresh.js renews.
var templates = template.Must(template.New("").Funcs(functions).ParseFS(assets, "assets/*.html"))

// frame is what every page has around its content.
type frame struct {
	// Section is the entry of the menu that the page belongs to.
	Title, Section string
	Query          url.Values
	Now            *timestamppb.Timestamp
	// Page is the content, of the type that the page's template expects.
	Page any
	// path is the page's own, relative to the others.
	path string
}

// Next returns the address of a list's next page.
func (f *frame) Next(token string) string {
	next := url.Values{"after": {token}}
	for name, values := range f.Query {
		if name != "after" {
			next[name] = values
		}
	}
	return f.path + "?" + next.Encode()
}

// content gathers what a page shows. It may change the frame's title.
type content func(*http.Request, *frame) (any, error)

type pages struct {
	gateway Gateway
	actions *Actions
}

func (p pages) register(mux *http.ServeMux) {
	mux.Handle("GET /{$}", page{"overview", "Status", p.overview})
	mux.Handle("GET /devices", page{"devices", "Devices", p.devices})
	mux.Handle("GET /timeline", page{"device", "Devices", p.device})
	mux.Handle("GET /operations", page{"operations", "Operations", p.operations})
	mux.Handle("GET /jobs", page{"jobs", "Jobs", p.jobs})
	mux.Handle("GET /job", page{"job", "Jobs", p.job})
	if p.actions != nil {
		mux.HandleFunc("POST /timeline", p.act)
	}
	for _, name := range []string{"style.css", "icon.svg", "refresh.js"} {
		mux.HandleFunc("GET /"+name, func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, assets, "assets/"+name) })
	}
}

type page struct {
	template, section string
	content           content
}

func (p page) ServeHTTP(w http.ResponseWriter, r *http.Request) { p.serve(w, r, http.StatusOK) }

// serve writes the page with a status code, or else a page that says why it cannot.
func (p page) serve(w http.ResponseWriter, r *http.Request, code int) {
	f := &frame{Title: p.section, Section: p.section, Now: timestamppb.Now(), path: strings.TrimPrefix(r.URL.Path, "/")}
	var err error
	f.Query, err = textValues(r.URL.RawQuery)
	if err == nil {
		f.Page, err = p.content(r, f)
	}
	if err != nil {
		p.template, code = "error", statusOf(err)
		f.Title, f.Page = http.StatusText(code), status.Convert(err).Message()
	}
	var body bytes.Buffer
	if err := templates.ExecuteTemplate(&body, p.template, f); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(code)
	_, _ = body.WriteTo(w) // only a reader who has left makes it fail
}

// textValues reads a query or a form whose values must be text.
func textValues(encoded string) (url.Values, error) {
	plain, err := url.QueryUnescape(encoded)
	if err != nil || !utf8.ValidString(plain) || strings.ContainsRune(plain, 0) {
		return nil, refusal.Invalid("the parameters are not percent-encoded UTF-8 text without NUL")
	}
	values, err := url.ParseQuery(encoded)
	if err != nil {
		return nil, refusal.Invalid("the parameters: %v", err)
	}
	return values, nil
}

func statusOf(err error) int {
	if code := status.Code(err); code != codes.Unknown && code != codes.DeadlineExceeded {
		return runtime.HTTPStatusFromCode(code)
	}
	return http.StatusServiceUnavailable
}
