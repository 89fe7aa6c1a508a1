//go:build unix

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const webhookSecret = "whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="

// webhookPost is one call of a receiver, in the form that verify.py reads.
type webhookPost struct {
	Headers map[string]string `json:"headers"`
	Body    string            `json:"body"`
	target  string
	status  int
}

// hang is the answer of a receiver that takes a post, and then says nothing.
const hang = 0

type receiver struct {
	url   string
	mu    sync.Mutex
	posts []webhookPost
}

// newReceiver starts a receiver. answer gives the status of each call, counted from 1.
func newReceiver(t *testing.T, answer func(call int) int) *receiver {
	r := &receiver{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, err := io.ReadAll(req.Body)
		if err != nil {
			return // the gateway was killed
		}
		post := webhookPost{Headers: map[string]string{}, Body: string(body), target: req.Method + " " + req.RequestURI}
		for name := range req.Header {
			post.Headers[strings.ToLower(name)] = req.Header.Get(name)
		}
		r.mu.Lock()
		post.status = answer(len(r.posts) + 1)
		r.posts = append(r.posts, post)
		r.mu.Unlock()
		if post.status == hang {
			<-req.Context().Done()
			return
		}
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(post.status)
	}))
	t.Cleanup(server.Close)
	r.url = server.URL
	return r
}

func always(status int) func(int) int { return func(int) int { return status } }

func (r *receiver) calls() []webhookPost {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.posts)
}

// accepted returns the bodies that were answered with 204.
func (r *receiver) accepted() (bodies []string) {
	for _, post := range r.calls() {
		if post.status == http.StatusNoContent {
			bodies = append(bodies, post.Body)
		}
	}
	return bodies
}

// await waits for a number of accepted posts. It gives up only if they stop coming.
func (r *receiver) await(t *testing.T, count int) []string {
	t.Helper()
	for have := len(r.accepted()); have < count; have = len(r.accepted()) {
		eventually(t, fmt.Sprintf("post %d of %d is accepted", have+1, count), func() bool { return len(r.accepted()) > have })
	}
	return r.accepted()
}

// makeEvents submits SMS that expire at once. Each ends with one event.
func (u *user) makeEvents(count int) {
	u.t.Helper()
	client, err := plugin.Dial(u.t.Context(), plugin.DialConfig{Address: "unix://" + filepath.Join(u.home, "lwm2m-sms", "api.sock")})
	if err != nil {
		u.t.Fatal(err)
	}
	defer client.Close()
	batch := &pb.SubmitBatchRequest{}
	for i := range count {
		batch.Specs = append(batch.Specs, &pb.OperationSpec{
			Target:  &pb.OperationSpec_Address{Address: fmt.Sprintf("sms://+121255501%02d", 10+i%80)},
			Action:  &pb.OperationSpec_Sms{Sms: &pb.OutboundSms{Body: &pb.OutboundSms_Text{Text: "a"}}},
			Timeout: durationpb.New(time.Microsecond),
			Tag:     "<Zähler> & \u202e\"\x7f",
		})
	}
	response, err := client.SubmitBatch(u.t.Context(), batch)
	if err != nil {
		u.t.Fatal(err)
	}
	for _, id := range response.Ids {
		if _, err := client.WaitOperation(u.t.Context(), &pb.WaitOperationRequest{Id: id}); err != nil {
			u.t.Fatal(err)
		}
	}
}

func (u *user) eventLines() []string {
	u.t.Helper()
	return strings.Split(strings.TrimSuffix(u.run("events", "--json", "--no-follow"), "\n"), "\n")
}

// webhookStatus returns what "status --json" says of the first webhook.
func (u *user) webhookStatus() object {
	u.t.Helper()
	return u.objects("status")[0]["webhooks"].([]any)[0].(object)
}

// verdicts returns what the standardwebhooks package makes of posts, one word a line.
func (u *user) verdicts(secret string, posts ...webhookPost) string {
	u.t.Helper()
	var input bytes.Buffer
	for _, post := range posts {
		if err := json.NewEncoder(&input).Encode(post); err != nil {
			u.t.Fatal(err)
		}
	}
	script := filepath.Join(testenv.Root(u.t), "internal", "daemon", "webhook", "testdata", "verify.py")
	cmd := exec.Command(testenv.Python(u.t, "standardwebhooks"), script, secret)
	cmd.Stdin = &input
	return u.spawn(cmd).succeeds()
}

func TestWebhookPostsAreVerifiedByStandardWebhooks(t *testing.T) {
	t.Parallel()
	const otherSecret = "whsec_////////////////////////////////"
	first, second := newReceiver(t, always(http.StatusNoContent)), newReceiver(t, always(http.StatusNoContent))
	u := newUser(t)
	u.serve("--bearer", "sim://", "--webhook", first.url, "--webhook", second.url,
		"--webhook-secret", webhookSecret, "--webhook-secret", "${file:"+u.write("secret", otherSecret+"\n")+"}")
	u.makeEvents(1)
	first.await(t, 1)
	second.await(t, 1)
	post := first.calls()[0]
	changed := post
	changed.Body = strings.Replace(post.Body, `"id":1`, `"id":2`, 1)
	if got := u.verdicts(webhookSecret, post, changed, second.calls()[0]); got != "valid\ninvalid\ninvalid\n" {
		t.Errorf("by the first secret:\n%s", got)
	}
	if got := u.verdicts(otherSecret, second.calls()[0]); got != "valid\n" {
		t.Errorf("by the second secret:\n%s", got)
	}

	another := newUser(t)
	another.serve("--bearer", "sim://", "--webhook", first.url, "--webhook-secret", webhookSecret)
	another.makeEvents(1)
	first.await(t, 2)
	if id := post.Headers["webhook-id"]; first.calls()[1].Headers["webhook-id"] == id {
		t.Errorf("the first events of two stores share the id %s", id)
	}
}

func TestWebhookDeliversInOrderToAFailingReceiverAcrossAKill(t *testing.T) {
	t.Parallel()
	events, killAt := testenv.Scale(200, 1000), testenv.Scale(160, 800)
	coin := rand.New(rand.NewPCG(1, 2))
	r := newReceiver(t, func(call int) int {
		if call == killAt {
			return hang
		}
		return []int{http.StatusNoContent, http.StatusInternalServerError}[coin.IntN(2)]
	})
	u := newUser(t)
	args := []string{"--bearer", "sim://", "--store", "store.db", "--webhook", r.url, "--webhook-secret", webhookSecret}
	server := u.serve(args...)
	u.makeEvents(events)
	r.await(t, killAt/3)
	eventually(t, "the receiver hangs", func() bool { return len(r.calls()) >= killAt })
	server.signal(syscall.SIGKILL)
	server.wait()
	u.serve(args...)

	want := u.eventLines()
	if got := r.await(t, len(want)); len(want) < events || !slices.Equal(got[:len(want)], want) {
		t.Errorf("the %d accepted bodies are not the %d lines of events --json; the first are\n%s\n%s", len(got), len(want), got[0], want[0])
	}
	posts := r.calls()
	bodies := map[string]string{}
	for i, post := range posts {
		id := post.Headers["webhook-id"]
		bodies[id] = post.Body
		if i > 0 && posts[i-1].status != http.StatusNoContent && (posts[i-1].Headers["webhook-id"] != id || posts[i-1].Body != post.Body) {
			t.Fatalf("call %d does not repeat the one that failed", i+1)
		}
	}
	if len(bodies) < len(want) {
		t.Errorf("%d events had %d ids", len(want), len(bodies))
	}
	if got := u.verdicts(webhookSecret, posts...); got != strings.Repeat("valid\n", len(posts)) {
		t.Errorf("%d of %d signatures are invalid", strings.Count(got, "invalid"), len(posts))
	}
}

func TestWebhookTellsWhenAModemDies(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, always(http.StatusNoContent))
	u := newUser(t)
	// The gateway keeps opening the port, and a dead pseudo-terminal's own name soon goes to another
	// test's modem. So the port is a link, which the simulator removes when it is asked to end.
	port := filepath.Join(u.home, "modem")
	sim := u.start("sim", "--modem", gateway+"="+port)
	sim.await(&sim.stdout, `ready`)
	u.serve("--bearer", "at://"+port, "--webhook", r.url+"/alerts#types=notice.bearer_down", "--webhook-secret", webhookSecret)
	u.run("get", manufacturer)
	eventually(t, "the unwanted event is passed over", func() bool { return u.webhookStatus()["backlog"] == 0.0 })
	sim.signal(syscall.SIGTERM)
	sim.wait()
	if target, err := os.Readlink(port); err == nil {
		t.Errorf("the port still leads to %s", target)
	}
	contains(t, r.await(t, 1)[0], `"notice":"bearer_down"`, `"bearer":"at"`)
	if post := r.calls()[0]; post.target != "POST /alerts" || post.Headers["content-type"] != "application/json" {
		t.Errorf("the post is %+v", post)
	}
}

func TestFailingWebhookShowsAndHoldsUpNothing(t *testing.T) {
	t.Parallel()
	moved, silent, good := newReceiver(t, always(http.StatusTemporaryRedirect)), newReceiver(t, always(hang)), newReceiver(t, always(http.StatusNoContent))
	u := newUser(t)
	const target = "/s3cret-path?key=s3cret-query"
	withPassword := strings.Replace(moved.url, "//", "//s3cret-user:s3cret-password@", 1)
	server, page := u.serveHTTP("--trace", "--store", "store.db", "--webhook-secret", webhookSecret,
		"--webhook", withPassword+target+"#name=moved", "--webhook", silent.url+target, "--webhook", good.url+target)
	u.run("get", manufacturer)
	u.run("get", manufacturer)
	good.await(t, 2)
	server.await(&server.stderr, "the webhook is failing.*webhook=moved")

	const cause = "the receiver answered 307 Temporary Redirect, and redirects are not followed"
	status, metrics, overview := u.run("status"), fetch(t, nil, page+"/metrics", nil), fetch(t, nil, page, nil)
	contains(t, status, "webhook moved", "failing since", cause, "2 waiting")
	contains(t, overview, "<b>moved</b>", cause)
	contains(t, metrics, `lwm2m_sms_webhook_up{webhook="moved"} 0`, `lwm2m_sms_webhook_backlog_events{webhook="moved"} 2`,
		`lwm2m_sms_webhook_posts_total{outcome="delivered",webhook="moved"} 0`)
	contains(t, fetch(t, nil, page+"/readyz", nil), "200 OK")
	for _, post := range moved.calls() {
		if post.target != "POST "+target || post.Headers["authorization"] != "Basic czNjcmV0LXVzZXI6czNjcmV0LXBhc3N3b3Jk" {
			t.Fatalf("the post is %+v", post)
		}
	}
	shown := status + metrics + overview + u.run("status", "--json") + u.run("events", "--json", "--no-follow")

	eventually(t, "a post hangs", func() bool { return len(silent.calls()) > 0 })
	server.signal(syscall.SIGTERM)
	server.succeeds()
	lacks(t, shown+server.stderr.String(), "s3cret", strings.TrimPrefix(webhookSecret, "whsec_"))
}

func TestNewWebhookStartsAfterTheLatestEvent(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, always(http.StatusNoContent))
	u := newUser(t)
	without := []string{"--bearer", "sim://", "--store", "store.db"}
	with := slices.Concat(without, []string{"--webhook", r.url, "--webhook-secret", webhookSecret})
	for _, args := range [][]string{without, with, without} {
		server := u.serve(args...)
		u.makeEvents(1)
		if len(args) == len(with) {
			eventually(t, "the post is recorded", func() bool { return u.webhookStatus()["delivered"] == 1.0 })
		}
		server.signal(syscall.SIGTERM)
		server.succeeds()
	}
	// One that comes back resumes.
	u.serve(with...)
	if got, want := r.await(t, 2), u.eventLines()[1:]; !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestWebhookReportsEventsThatRetentionTook(t *testing.T) {
	t.Parallel()
	var status atomic.Int64
	status.Store(http.StatusServiceUnavailable)
	r := newReceiver(t, func(int) int { return int(status.Load()) })
	u := newUser(t)
	u.serve("--bearer", "sim://", "--retention", "2s", "--webhook", r.url+"#name=slow", "--webhook-secret", webhookSecret)
	u.run("get", manufacturer, "--no-wait")
	eventually(t, "the event is lost", func() bool { return u.webhookStatus()["lost"] != 0.0 })
	contains(t, u.run("status"), "lost to retention")
	status.Store(http.StatusNoContent)
	contains(t, r.await(t, 1)[0], `"notice":"webhook_events_lost"`, "before the webhook slow had dealt with them")
}
