//go:build unix

package main

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

// addMeters provisions the simulator's first meters. The first two are in the north.
func (u *user) addMeters(n int) {
	u.t.Helper()
	rows := "endpoint,number,label.site\n"
	for i := range n {
		rows += fmt.Sprintf("meter-%d,+%d,%s\n", i+1, 15105550101+int64(i+min(i, 1)), []string{"north", "south"}[min(i/2, 1)])
	}
	u.run("devices", "import", u.write("meters.csv", rows))
}

func TestFleetIsReadIntoACSVFile(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://?devices=3")
	u.addMeters(3)
	const header = "endpoint,number,state,code,value,reason,sms\n"
	want := header + "meter-1,'+15105550101,answered,2.05,100,response,1\nmeter-2,'+15105550103,answered,2.05,100,response,1\n"
	for _, choice := range []string{"--label site=north", "-d meter-1 -d +15105550103 -d meter-2", "--from " + u.write("earlier.csv", want)} {
		if got := u.run(append(strings.Fields("get /3/0/9 --csv "+choice), "-q")...); got != want {
			t.Errorf("%s gave\n%s", choice, got)
		}
	}
	contains(t, u.run("get", "--all", "/3/0/9"), "meter-3   +15105550104  answered  2.05  Battery Level: 100 %")

	u.run("put", "--prefix", "meter-", "/3/0/15", "--value", "=1+1")
	contains(t, u.run("get", "-d", "meter-3", "/3/0/15", "--csv"), ",2.05,'=1+1,")
	if got := u.objects("get", "--all", "/3/0/15"); len(got) != 3 || got[2]["value"] != "=1+1" || got[2]["number"] != "+15105550104" || got[2]["sms"] != 1.0 {
		t.Errorf("--json gave %v", got)
	}
	contains(t, u.run("fetch", "--label", "site=south", "/3/0/0", "/3/0/9", "--csv"), "Manufacturer: Example Meters; Battery Level: 100 %")
}

func TestEveryNamedDeviceIsRebootedOrNone(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://?devices=2", "--budget-total", "2")
	u.addMeters(3)
	dry := u.start("post", "--all", "/3/0/4", "--dry-run")
	contains(t, dry.succeeds(), "meter-3   +15105550104  1", "3 devices, 3 SMS to send; nothing was sent")
	contains(t, dry.stderr.String(), "today's budget has 2 SMS left")
	for _, mode := range []string{"--dry-run", "--yes"} {
		u.fails(1, `list.txt, line 3: there is no device "metre-2"`, "post", "-d", "meter-2", "--from", u.write("list.txt", "meter-1\n\nmetre-2\n"), "/3/0/4", mode)
	}
	u.fails(1, "no device matches", "post", "--label", "site=west", "/3/0/4")
	for args, cause := range map[string]string{
		"post /3/0/4 --all -d meter-1":              "--all takes every device",
		"post /3/0/4 --prefix m -d meter-1":         "but not both",
		"post /3/0/4 --prefix a --prefix b":         "--prefix is given twice",
		"post /3/0/4 --prefix=":                     "is not a URI",
		"post /3/0/4 -d meter-1 --device=":          "is empty",
		"post coap+sms://+15105550101/3 --dry-run":  "needs known devices",
		"post /3/0/4 --all --csv --json":            "--csv goes with neither",
		"post /3/0/4 --all --max-failures 101%":     "neither a count",
		"post /3/0/4 --all --window 22:00":          "is not written as",
		"post /3/0/4 --all --time-zone Europe/Oslo": "goes with --window",
		"observe /3/0/9 -d meter-1 -d meter-2":      "takes one device",
		"queue list -d meter-1 -d meter-2":          "--device is given twice",
	} {
		u.fails(2, cause, strings.Fields(args)...)
	}
	if ops := u.objects("queue", "list", "--all"); len(ops) != 0 {
		t.Fatalf("a refused command made %v", ops)
	}
	u.run("post", "-d", "meter-1", "-d", "meter-2", "/3/0/4")
	if ops := u.objects("queue", "list", "--all"); len(ops) != 2 || ops[0]["endpoint"] != "meter-1" || ops[0]["code"] != "2.04" || ops[1]["code"] != "2.04" {
		t.Errorf("the operations are %v", ops)
	}
}

func TestJobIsFollowedCancelledAndRetried(t *testing.T) {
	t.Parallel()
	u := newUser(t).with("TZ=Asia/Tokyo")
	u.serve("--bearer", "sim://?devices=3")
	u.addMeters(3)
	p := u.start("get", "--all", "/3/0/9", "--rate", "0.001", "--window", "00:01-00:00", "--idempotency-key", "slow", "--csv")
	p.await(&p.stderr, "waiting, . under way")
	p.signal(syscall.SIGINT)
	if p.wait() != 130 || p.stdout.String() != "" {
		t.Errorf("Ctrl-C gave %d, and printed %q", p.wait(), &p.stdout)
	}
	contains(t, p.stderr.String(), "job slow goes on", "jobs wait slow")
	contains(t, u.run("jobs", "show", "slow"), "running", "00:01-00:00 Asia/Tokyo")
	contains(t, u.run("queue", "cancel", "-d", "meter-2"), "job slow is cancelled for meter-2")
	contains(t, u.run("queue", "cancel", "--batch", "slow"), "job slow is cancelled: ")
	contains(t, u.run("jobs", "show", "slow", "--csv"), "meter-3,'+15105550104,cancelled,,,cancelled,0")
	u.fails(1, "the job was cancelled", "queue", "wait", "slow")
	u.fails(1, "no batch", "queue", "cancel", "--batch", "slwo")
	u.fails(1, "no job", "queue", "wait", "slwo")

	// The devices lack the resource until it is written.
	u.fails(1, "3 of 3 devices did not succeed; the job stopped", "get", "--all", "/3303/7/5700", "--max-in-progress", "1", "--max-failures", "0", "--idempotency-key", "heat")
	if failed := u.objects("jobs", "show", "heat", "--failed"); len(failed) != 1 || failed[0]["code"] != "4.04" {
		t.Errorf("the failures are %v", failed)
	}
	u.fails(1, "retrying 1 device\n", "jobs", "retry", "heat")
	u.fails(1, "retrying 3 devices\n", "jobs", "retry", "heat", "--include-cancelled")
	u.fails(1, "had already stopped", "jobs", "cancel", "heat")

	name := strings.TrimSpace(u.run("wake", "--all", "--until", "delivered", "--no-wait"))
	contains(t, u.run("queue", "wait", name), "3 triggers: 3 sent, 3 delivered, 0 heard from")
	if jobs := u.objects("jobs", "list"); len(jobs) != 3 || jobs[0]["name"] != name || jobs[2]["state"] != "cancelled" {
		t.Errorf("the jobs are %v", jobs)
	}
}

func TestRestoredJobSaysWhyItStoppedAndOffersNoRetry(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	file, backup := filepath.Join(u.home, "store.db"), filepath.Join(u.home, "backup.db")
	server := u.serve("--bearer", "sim://?devices=3", "--store", file)
	u.addMeters(3)
	u.fails(1, "jobs retry finished", "post", "--all", "/3303/7/5605", "--idempotency-key", "finished")
	u.fails(1, "(--max-failures)", "post", "--all", "/3303/7/5605", "--max-in-progress", "1", "--max-failures", "0", "--idempotency-key", "stopped")
	u.run("post", "--all", "/3/0/4", "--rate", "0.001", "--no-wait", "--idempotency-key", "running")
	u.run("store", "backup", file, backup)
	server.signal(syscall.SIGTERM)
	server.wait()

	u.serve("--bearer", "sim://?devices=3", "--store", backup)
	for _, name := range []string{"running", "stopped", "finished"} {
		p := u.start("jobs", "wait", name)
		if p.wait() != 1 {
			t.Errorf("waiting for job %s gave %d", name, p.wait())
		}
		contains(t, p.stderr.String(), "restored from a backup", "jobs show "+name+" --failed", "under a new name")
		lacks(t, p.stderr.String(), "--max-failures", "jobs retry", "--include-cancelled")
		u.fails(1, "restored backup", "jobs", "retry", name)
	}
}

func TestWakeThatASleepCycleMakesNeedlessSucceeds(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://?reachable_every=3h")
	u.run("devices", "add", "meter-1", "+15105550101", "--reachable-every", "3h")
	u.run("wake", "meter-1")
	one := u.start("wake", "meter-1")
	one.succeeds()
	contains(t, one.stderr.String(), "no trigger is needed", "has had a trigger in the cycle", "SMS: 0 sent")
	all := u.start("wake", "--all")
	contains(t, all.succeeds(), "0 sent")
	contains(t, all.stderr.String(), "sleep cycles made 1 trigger needless")
	if job := u.objects("wake", "--all")[0]; job["failed"] != 0.0 || job["cancelled"] != 1.0 {
		t.Errorf("--json gave %v", job)
	}
	u.fails(1, "1 of 1 device did not succeed", "wake", "--all", "--until", "delivered")
}

func TestLargeJobAsksFirstOnlyAtATerminal(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	u.addMeters(101)
	args := strings.Fields("wake --all --rate 0.001 --no-wait")
	asked, status := u.answers("", args...)
	contains(t, asked, "wake: 101 devices, 101 SMS to send. Start? [y/N]")
	if jobs := u.objects("jobs", "list"); status != 1 || len(jobs) != 0 {
		t.Fatalf("without a yes it exited with %d, and the jobs are %v", status, jobs)
	}
	u.answers("y", args...)
	u.run(args...)
	asked, _ = u.answers("", append(args, "--yes")...)
	lacks(t, asked, "Start?")
	u.run("devices", "remove", "meter-101")
	u.answers("", args...)
	if jobs := u.objects("jobs", "list"); len(jobs) != 4 {
		t.Errorf("the jobs are %v", jobs)
	}
	bar, _ := u.answers("", "get", "-d", "meter-1", "/3/0/9", "--csv")
	contains(t, bar, "\r[--------------------]")
}

func TestKilledGatewayRebootsNoDeviceTwiceAndSkipsNone(t *testing.T) {
	t.Parallel()
	const devices = 120
	u := newUser(t)
	network := u.start("sim", "--smsc", "smpp=127.0.0.1:0", "--devices", fmt.Sprint(devices))
	bearer := network.await(&network.stdout, `(?s)(smpp://\S+).*ready`)[1]
	server := u.serve("--bearer", bearer)
	u.addMeters(devices)
	var numbers []string
	for i := range int64(devices) {
		numbers = append(numbers, fmt.Sprint(15105550101+i+min(i, 1)))
	}
	p := u.start("post", "--all", "/3/0/4", "--rate", "60", "--timeout", "5s", "--max-failures", "100%", "--csv")
	for _, meter := range []int{20, 60, 100} {
		// A later meter counts too, since the last kill may have kept this one's SMS from leaving.
		network.await(&network.stderr, `\+15105550100 -> \+(`+strings.Join(numbers[meter:], "|")+`)`)
		server.signal(syscall.SIGKILL)
		server.wait()
		server = u.serve("--bearer", bearer)
	}
	p.wait()
	// The log is complete only once the simulator has ended.
	network.signal(syscall.SIGTERM)
	network.wait()
	rows := strings.Split(strings.TrimSpace(p.stdout.String()), "\n")[1:]
	if len(rows) != devices {
		t.Fatalf("%d rows were printed:\n%s", len(rows), &p.stderr)
	}
	for _, row := range rows {
		cells := strings.Split(row, ",")
		sent := len(regexp.MustCompile(`\+15105550100 \S+ \`+cells[1][1:]).FindAllString(network.stderr.String(), -1))
		// An SMS that the bearer had in hand at a kill may or may not have left.
		if ok := map[string]bool{"answered": sent == 1, "unknown": sent <= 1, "expired": sent == 0}; !ok[cells[2]] {
			t.Errorf("%d SMS went for %s", sent, row)
		}
	}
	if ops := u.objects("queue", "list", "--all"); len(ops) != devices {
		t.Errorf("%d operations were made", len(ops))
	}
}
