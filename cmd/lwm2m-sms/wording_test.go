package main

import (
	"regexp"
	"syscall"
	"testing"
	"time"
)

func TestAllowEntryThatIsAPrefixGetsAWarning(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	file := u.write("config.yaml", "bearer: sim://\nallow: [+1510555]\n")
	check := u.start("config", "check", file)
	check.succeeds()
	contains(t, check.stderr.String(), "write +1510555*")
	server := u.serve("--config", file)
	contains(t, server.stderr.String(), "write +1510555*")
	u.write("config.yaml", "bearer: sim://\nallow: [+4917]\n")
	server.signal(syscall.SIGHUP)
	server.await(&server.stderr, `write \+4917\*`)
}

func TestCommandShowsTimesInOneZone(t *testing.T) {
	t.Parallel()
	const name = "Asia/Kathmandu"
	zone, err := time.LoadLocation(name)
	if err != nil {
		t.Fatal(err)
	}
	u := newUser(t)
	u.serve("--bearer", "sim://?loss=1")
	u = u.with("TZ=" + name)
	get := u.start("get", manufacturer)
	line := get.await(&get.stderr, `sent 1 SMS \(bearer: sim\); waiting for the response until (.*)\n`)
	until, err := time.ParseInLocation(time.DateTime, line[1], zone)
	if err != nil || time.Until(until).Abs() > time.Hour {
		t.Errorf("%q is not soon in %s: %v", line[0], name, err)
	}
	for _, shown := range []string{u.run("queue", "list"), u.run("devices", "show", "+15105550101")} {
		contains(t, shown, line[1])
		if regexp.MustCompile(`\dZ`).MatchString(shown) {
			t.Errorf("a time is in UTC:\n%s", shown)
		}
	}
}
