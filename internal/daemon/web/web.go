package web

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Gateway is what this package may ask of a gateway.
type Gateway interface {
	GetStatus(context.Context, *pb.GetStatusRequest) (*pb.GetStatusResponse, error)
	ListDevices(context.Context, *pb.ListDevicesRequest) (*pb.ListDevicesResponse, error)
	GetTimeline(context.Context, *pb.GetTimelineRequest) (*pb.GetTimelineResponse, error)
	ListOperations(context.Context, *pb.ListOperationsRequest) (*pb.ListOperationsResponse, error)
	ListObjects(context.Context, *pb.ListObjectsRequest) (*pb.ListObjectsResponse, error)
	ListJobs(context.Context, *pb.ListJobsRequest) (*pb.ListJobsResponse, error)
	GetJob(context.Context, *pb.GetJobRequest) (*pb.GetJobResponse, error)
	ListJobResults(context.Context, *pb.ListJobResultsRequest) (*pb.ListJobResultsResponse, error)
	// ProbeStore returns nil once a write to the store is on disk.
	ProbeStore(context.Context) error
}

// Access holds the rules for callers.
type Access struct {
	// Authorize checks an Authorization header of the Bearer scheme, or an empty one.
	Authorize func(header string) error
	// LoopbackOnly refuses a Host that is not loopback. Where callers prove
	// nothing, any web site could otherwise read the pages through the operator's
	// browser, by pointing its own name at 127.0.0.1.
	LoopbackOnly bool
	// Actions is nil where the pages are to change nothing.
	Actions *Actions
}

// policy lets a page load its own files, fetch itself and submit its forms, and nothing else.
const policy = "default-src 'none'; style-src 'self'; img-src 'self'; script-src 'self'; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// Handler serves the metrics, the health checks and the pages.
func Handler(gateway Gateway, metrics *Metrics, access Access) http.Handler {
	private := http.NewServeMux()
	private.Handle("GET /metrics", metrics.handler(gateway))
	pages{gateway, access.Actions}.register(private)

	// Load balancers and kubelets ask these two without a token, and by any name.
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "alive") })
	mux.Handle("GET /readyz", &readiness{gateway: gateway})
	mux.Handle("/", access.guard(private))

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", policy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("X-Frame-Options", "DENY")
		// Under no-referrer a browser would not name the origin of our own forms.
		h.Set("Referrer-Policy", "same-origin")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		ctx, cancel := context.WithTimeout(r.Context(), storeTimeout)
		defer cancel()
		mux.ServeHTTP(w, r.WithContext(ctx))
	})
}

func (a Access) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if a.LoopbackOnly && !isLoopback(r.Host) {
			http.Error(w, "without a token or client certificates, this gateway answers only as localhost or a loopback address", http.StatusMisdirectedRequest)
			return
		}
		err := a.Authorize(authorization(r))
		if refusal.ReasonOf(err, 0) == pb.Reason_REASON_SCOPE_FORBIDDEN {
			http.Error(w, err.Error(), http.StatusForbidden)
			return
		}
		if err != nil {
			w.Header().Add("WWW-Authenticate", `Basic realm="lwm2m-sms"`)
			w.Header().Add("WWW-Authenticate", `Bearer realm="lwm2m-sms"`)
			http.Error(w, err.Error()+"; in a browser, give the token as the password, with any user name", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// authorization returns a request's Authorization header in the Bearer scheme. A
// browser cannot send a bearer token, but it can ask for a password.
func authorization(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return "Bearer " + password
	}
	return r.Header.Get("Authorization")
}

func isLoopback(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	ip, _ := netip.ParseAddr(host) // a name gives the zero Addr, which is not loopback
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}
