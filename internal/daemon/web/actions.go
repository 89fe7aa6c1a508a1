package web

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// maxForm bounds the body of an action.
const maxForm = 8 << 10

// Actions lets a device's page wake, read and cancel.
type Actions struct {
	// Client reaches the gateway under its access rules. Each call carries the browser's token.
	Client pb.GatewayServiceClient
	// Allowed reports whether the token in an Authorization header may act. It only decides whether the forms are shown.
	Allowed func(header string) bool
}

var crossOrigin http.CrossOriginProtection

// fromOwnPage reports whether a browser says that one of our pages made a request. It
// sends its saved password and its certificate with a form of any site. A request that
// names no origin is refused too: a program has the HTTP API.
func fromOwnPage(r *http.Request) bool {
	return crossOrigin.Check(r) == nil && r.Header.Get("Sec-Fetch-Site")+r.Header.Get("Origin") != ""
}

// act carries out a form of a device's page, and leads back to that page.
func (p pages) act(w http.ResponseWriter, r *http.Request) {
	if !fromOwnPage(r) {
		http.Error(w, "only this gateway's own pages may send this form", http.StatusForbidden)
		return
	}
	device := r.URL.Query().Get("device")
	form, err := readForm(w, r)
	if err == nil {
		err = p.actions.call(metadata.AppendToOutgoingContext(r.Context(), "authorization", authorization(r)), device, form)
	}
	if err == nil {
		// The address stays relative, since a proxy may put a path before ours.
		w.Header().Set("Location", "timeline?device="+url.QueryEscape(device))
		w.WriteHeader(http.StatusSeeOther)
		return
	}
	withRefusal := func(r *http.Request, f *frame) (any, error) {
		v, pageErr := p.gatherDevice(r, f)
		if pageErr == nil {
			v.Refusal, v.Path = status.Convert(err).Message(), form.Get("path")
		}
		return v, pageErr
	}
	page{"device", "Devices", withRefusal}.serve(w, r, statusOf(err))
}

func readForm(w http.ResponseWriter, r *http.Request) (url.Values, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxForm))
	if err != nil {
		return nil, refusal.Invalid("the form could not be read: %v", err)
	}
	return textValues(string(body))
}

func (a *Actions) call(ctx context.Context, device string, form url.Values) (err error) {
	action, path := form.Get("action"), strings.TrimSpace(form.Get("path"))
	var key string
	if id := form.Get("form"); id != "" {
		key = fmt.Sprintf("page %x", sha256.Sum256([]byte(id+"\n"+action+"\n"+device+"\n"+path)))
	}
	switch action {
	case "wake":
		_, err = a.Client.WakeDevice(ctx, &pb.WakeDeviceRequest{Endpoint: device, Force: true, IdempotencyKey: key})
	case "read":
		if path == "" {
			return refusal.Invalid("a Read needs a path, such as /3/0/9")
		}
		_, err = a.Client.Submit(ctx, &pb.SubmitRequest{Spec: &pb.OperationSpec{
			Target: &pb.OperationSpec_Endpoint{Endpoint: device}, IdempotencyKey: key,
			Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/" + strings.TrimPrefix(path, "/")}},
		}})
	case "cancel":
		id, parseErr := strconv.ParseInt(form.Get("operation"), 10, 64)
		if parseErr != nil {
			return refusal.Invalid("the operation %q is no number", form.Get("operation"))
		}
		_, err = a.Client.CancelOperation(ctx, &pb.CancelOperationRequest{Id: id})
	default:
		return refusal.Invalid("the action %q is none of wake, read and cancel", action)
	}
	return err
}
