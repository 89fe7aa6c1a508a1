//go:build unix

package web

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// markup returns a text that would load a file or run a script if a page took it for HTML.
func markup(field string) string {
	return `"'></title></code><img src=/` + field + `><script>alert(1)</script>`
}

const (
	token = "s3cret"
	// labelKey is markup without "=", which a key cannot hold.
	labelKey = `"><script>alert(2)</script>&x`
	// unbroken has no place at which a line may break.
	unbroken = "urn:imei:490154203237518:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
)

// markedUp adds markup to the fields that a simulated network does not fill.
type markedUp struct{ *rig.Rig }

func (g markedUp) GetStatus(ctx context.Context, req *pb.GetStatusRequest) (*pb.GetStatusResponse, error) {
	s, err := g.Rig.GetStatus(ctx, req)
	if err == nil {
		s.Bearers[0].Instance = markup("instance")
		s.Bearers[0].Radio = &pb.RadioStatus{Model: markup("model"), Operator: markup("operator"), Registration: "home", SignalDbm: -73}
		s.Webhooks = []*pb.WebhookStatus{{Name: markup("webhook"), Error: markup("post"), FailingTime: timestamppb.Now()}}
	}
	return s, err
}

func (g markedUp) ListObjects(ctx context.Context, req *pb.ListObjectsRequest) (*pb.ListObjectsResponse, error) {
	r, err := g.Rig.ListObjects(ctx, req)
	if err == nil {
		r.Objects = append(r.Objects, &pb.ObjectDefinition{Id: 33000, Name: markup("object")})
	}
	return r, err
}

// hostileSite is a gateway in real time whose every text holds markup, with its pages on a loopback port.
type hostileSite struct {
	*rig.Rig
	t    *testing.T
	url  string
	host pb.GatewayService_LeaseOperationsClient
	// failing makes the pages answer with an error.
	failing atomic.Bool
}

var hostileName = markup("name") + "Ä"

func newHostileSite(t *testing.T) *hostileSite {
	r := rig.New(t, rig.Config{Bearers: []route.Bearer{{Name: "usb-1", Sender: rig.Number}, {Name: "usb-2", Sender: "+15105550200", Priority: 1}}})
	s := &hostileSite{Rig: r, t: t}
	client := r.Client()
	var err error
	s.host, err = client.LeaseOperations(t.Context(), &pb.LeaseOperationsRequest{Host: markup("host")})
	r.Must(err)
	r.Provision(
		&pb.Device{Endpoint: hostileName, Number: meter, Iccid: "8949020000123456789", Imsi: "262011234567890", Labels: map[string]string{labelKey: markup("value")}},
		&pb.Device{Endpoint: unbroken, Number: "+15105550102", Labels: map[string]string{"site": unbroken}},
	)
	for number, text := range map[string]string{meter: markup("sms"), "+15105550199": markup("stranger")} {
		station, err := r.Network.Attach(number, sim.Handler{Deliver: func(sim.Message) bool { return true }})
		r.Must(err)
		_, err = station.Submit(modem.Outbound{To: rig.Number, Part: rig.TextPart(text)})
		r.Must(err)
	}
	r.Bearers["usb-2"].SetDown(markup("bearer") + "\u202Edown")
	s.await("the SMS and the notice", func(status *pb.GetStatusResponse) bool {
		return status.Dropped.Strangers > 0 && status.Devices.Well > 0 && len(status.Notices) > 0
	})
	_, err = r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{
		Endpoint: hostileName, Location: "/rd/" + markup("location"), Host: markup("host"),
		Request: &pb.CoapMessage{Code: pb.Code_CODE_POST, Path: "/rd", Payload: []byte("</1/0>,</3/0>,</3303>;ver=1.1,</3303/0>,</3303/1>,</33000/0>,</33001>")},
	})
	r.Must(err)
	r.Do(rig.Request(hostileName, pb.Code_CODE_GET, "/3/0/0", ""))
	s.answer(markup("answer"))
	job := &pb.OperationSpec{Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/<img src=path>"}}}
	_, err = r.CreateJob(t.Context(), &pb.CreateJobRequest{Name: "nightly", Spec: &pb.JobSpec{Operation: job, Devices: []string{hostileName, unbroken}}})
	r.Must(err)
	_, err = r.ReleaseLease(t.Context(), &pb.ReleaseLeaseRequest{Lease: s.lease(), Release: pb.Release_RELEASE_FAILED, Detail: markup("failure")})
	r.Must(err)

	handler := Handler(markedUp{r}, NewMetrics(nil), Access{
		Actions: &Actions{Client: client, Allowed: func(string) bool { return true }},
		Authorize: func(header string) error {
			if header != "Bearer "+token {
				return errors.New("no")
			}
			return nil
		},
	})
	own := []string{"/", "/devices", "/timeline", "/operations", "/jobs", "/job", "/style.css", "/icon.svg", "/favicon.ico", "/refresh.js"}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if !slices.Contains(own, req.URL.Path) || strings.Contains(req.RequestURI+req.Referer(), token) {
			t.Errorf("the browser fetched %s from %s", req.URL, req.Referer())
		}
		if s.failing.Load() {
			http.Error(w, "no gateway", http.StatusBadGateway)
			return
		}
		handler.ServeHTTP(w, req)
	}))
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *hostileSite) await(what string, holds func(*pb.GetStatusResponse) bool) {
	s.t.Helper()
	for limit := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		status, err := s.GetStatus(s.t.Context(), &pb.GetStatusRequest{IncludeNotices: true})
		s.Must(err)
		if holds(status) {
			return
		} else if time.Now().After(limit) {
			s.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (s *hostileSite) lease() string {
	lease, err := s.host.Recv()
	s.Must(err)
	return lease.Lease
}

// answer has the host answer the next Read with a text.
func (s *hostileSite) answer(text string) {
	response := &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, ContentFormat: new(uint32(0)), Payload: []byte(text)}
	_, err := s.CompleteLease(s.t.Context(), &pb.CompleteLeaseRequest{Lease: s.lease(), Response: response})
	s.Must(err)
}

// latest returns the newest operation of the hostile device.
func (s *hostileSite) latest() *pb.Operation {
	got, err := s.ListOperations(s.t.Context(), &pb.ListOperationsRequest{Device: hostileName, IncludeDone: true, NewestFirst: true})
	s.Must(err)
	return got.Operations[0]
}

var hostilePage = "/timeline?device=" + url.QueryEscape(hostileName)

func TestPagesInChromium(t *testing.T) {
	b := startBrowser(t)
	s := newHostileSite(t)
	// This stands for the browser's question for a password.
	b.open(strings.Replace(s.url, "//", "//anyone:"+token+"@", 1) + "/jobs")
	b.until("renew()")
	widths := []int{1280, 390}
	for _, width := range widths {
		b.setWidth(width)
		showsMarkupAsText(b, s, width)
	}
	for _, width := range widths {
		b.setWidth(width)
		searchesAndFilters(b, s)
		acts(b, s, width)
	}
	refreshesWhileTyping(b, s)
	if len(b.complaints) > 0 {
		t.Errorf("the pages broke their own policy, or threw: %s", b.complaints)
	}
	ignoresAnotherSite(b, s)
}

// shows checks that the page has some texts, that none of them became an element, and that nothing lies beyond its edge.
func (b *browser) shows(wanted ...string) {
	b.t.Helper()
	text, address := b.text(), b.evaluate("location.pathname + location.search + ' at ' + innerWidth")
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			b.t.Errorf("%s lacks %q:\n%s", address, want, text)
		}
	}
	for fault, sound := range map[string]string{
		"has elements that a device wrote": `document.querySelectorAll("img, script, iframe").length === 2`,
		"has no style":                     `getComputedStyle(document.body).marginLeft === "0px"`,
		"is wider than the window":         `[...document.querySelectorAll("html, section, .note, .tiles > *")].every(e => e.scrollWidth <= e.clientWidth)`,
	} {
		if b.evaluate(sound) != true {
			b.t.Errorf("%s %s", address, fault)
		}
	}
}

func showsMarkupAsText(b *browser, s *hostileSite, width int) {
	name, failure, label := hostileName, markup("failure"), labelKey+"="+markup("value")
	for _, c := range []struct {
		shot, path string
		wanted     []string
	}{
		{"status", "/", []string{
			"degraded", name, failure, "nightly", markup("stranger"), markup("bearer") + `\u202edown`,
			markup("instance"), markup("model"), markup("operator"), markup("webhook"), markup("post"),
		}},
		{"devices", "/devices", []string{name, label, unbroken, "failing", "never heard from", "8949020000123456789"}},
		{"device", hostilePage, []string{
			name, label, failure, markup("host"), markup("object"), "<img src=/location>", "<img src=/sms>", "<img src=/answer>", "Temperature", "/3303/0 /3303/1",
		}},
		{"stranger", "/timeline?device=%2B15105550199", []string{"is not a known device", "<img src=/stranger>"}},
		{"operations", "/operations", []string{name, failure, "<img src=/answer>", "get /<img src=path>"}},
		{"jobs", "/jobs", []string{"nightly", "get /<img src=path>", "1 failed"}},
		{"job", "/job?name=nightly", []string{name, failure, unbroken}},
		{"error", "/operations?device=" + url.QueryEscape("x"+markup("query")), []string{"<img src=/query>"}},
	} {
		b.open(s.url + c.path)
		b.shows(c.wanted...)
		b.screenshot(fmt.Sprint(c.shot, "-", width))
	}
}

func searchesAndFilters(b *browser, s *hostileSite) {
	lists := func(want, not string) {
		b.t.Helper()
		b.shows(want)
		if strings.Contains(b.text(), not) {
			b.t.Errorf("%s lists %s", b.evaluate("location.href"), not)
		}
	}
	b.open(s.url)
	b.write("header input", markup("NAME")+"ä")
	b.follow("header button")
	lists(hostileName, unbroken)
	b.follow("a.label")
	lists(hostileName, unbroken)
	b.follow(".filters button")
	lists(hostileName, unbroken)
	b.follow(`nav a[href="./"]`)
	b.follow(`a[href="devices?health=never_heard"]`)
	lists(unbroken, hostileName)
	b.follow(`nav a[href="operations"]`)
	b.evaluate(`document.querySelector("select").value = "failed"`)
	b.follow(".filters button")
	lists(markup("failure"), "<img src=/answer>")
	b.follow(`a[href="job?name=nightly"]`)
	b.evaluate(`document.querySelector("select").value = "failed"`)
	b.follow(".filters button")
	lists(hostileName, unbroken)
}

func acts(b *browser, s *hostileSite, width int) {
	b.open(s.url + hostilePage)
	b.write("[name=path]", "/3/0/9")
	b.follow("[value=read]")
	s.answer(fmt.Sprint(width / 20))
	b.evaluate("renew()")
	b.shows(fmt.Sprintf("Battery Level: %d %%", width/20))

	b.follow("[value=wake]")
	trigger := s.latest()
	if trigger.Spec.GetWake() == nil || trigger.Done {
		b.t.Fatalf("after Wake the newest operation is %v", trigger)
	}
	b.shows("Waiting.")
	b.screenshot(fmt.Sprint("waking-", width))
	b.follow(fmt.Sprintf("#operation-%d [value=cancel]", trigger.Id))
	if got := rig.Outcome(s.latest()); got != "cancelled/cancelled" {
		b.t.Errorf("after Cancel the trigger is %s", got)
	}

	tooLong := "/" + strings.Repeat("<img src=x>", 30)
	b.write("[name=path]", tooLong)
	b.follow("[value=read]")
	b.shows("Refused.")
	if got := b.evaluate(`document.querySelector("[name=path]").value`); got != tooLong {
		b.t.Errorf("after a refusal the path is %q", got)
	}
}

func refreshesWhileTyping(b *browser, s *hostileSite) {
	b.open(s.url + hostilePage)
	b.write("header input", "half a na")
	b.write("[name=path]", "/33")
	s.Do(rig.Request(hostileName, pb.Code_CODE_GET, "/3/0/1", ""))
	s.answer("<img src=/fresh>")
	b.until(`document.body.innerText.includes("<img src=/fresh>")`)
	b.call("Input.insertText", object{"text": "03"}, nil)
	b.shows()
	if got := b.evaluate(`[...document.querySelectorAll("input:not([type=hidden])")].map(e => e.value).join()`); got != "half a na,/3303" {
		b.t.Errorf("after a refresh the fields hold %q", got)
	}
	s.failing.Store(true)
	b.evaluate("renew()")
	b.shows("This page is out of date: the answer was HTTP 502.", "<img src=/fresh>")
	s.failing.Store(false)
	b.evaluate("renew()")
	b.until(`document.getElementById("stale").hidden`)
}

// ignoresAnotherSite has a page on another port frame ours and send our form, in the browser that has the token.
func ignoresAnotherSite(b *browser, s *hostileSite) {
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method=post action="%s"><button name=action value=wake>Go</button></form><iframe src="%[1]s"></iframe>`, s.url+hostilePage)
	}))
	defer other.Close()
	before := s.latest().Id
	b.open(other.URL)
	var tree struct {
		FrameTree struct {
			ChildFrames []struct {
				Frame struct{ UnreachableURL string }
			}
		}
	}
	b.call("Page.getFrameTree", nil, &tree)
	if frames := tree.FrameTree.ChildFrames; len(frames) == 1 && frames[0].Frame.UnreachableURL == "" || len(b.complaints) == 0 {
		b.t.Errorf("the page was shown in a frame: %v", frames)
	}
	b.follow("button")
	if text := b.text(); !strings.Contains(text, "only this gateway's own pages") || s.latest().Id != before {
		b.t.Errorf("another site's form gave:\n%s", text)
	}
}
