package kannel_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/kannel"
)

const core = `group = core
admin-port = %s
admin-interface = 127.0.0.1
admin-password = unused
smsbox-port = %s
smsbox-interface = 127.0.0.1
dlr-storage = internal

group = smsc
smsc = fake
smsc-id = fake
port = %s
our-host = 127.0.0.1
connect-allow-ip = 127.0.0.1

`

func dial(t *testing.T, port string) (conn net.Conn) {
	bearertest.Eventually(t, "Kannel to listen", func() bool {
		var err error
		conn, err = new(net.Dialer).DialContext(t.Context(), "tcp", "127.0.0.1:"+port)
		return err == nil
	})
	return conn
}

// startKannel runs Kannel with the manual's configuration, and returns the
// bearer's URL and the line to Kannel's fake SMSC driver.
func startKannel(t *testing.T) (string, net.Conn) {
	manual, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "how-to", "connect-a-provider.md"))
	if err != nil {
		t.Fatal(err)
	}
	_, groups, _ := strings.Cut(string(manual), "```ini\n")
	groups, _, _ = strings.Cut(groups, "```")
	first := testenv.Ports(t, 5)
	port := func(i int) string { return fmt.Sprint(first + i) }
	fill := strings.NewReplacer("13013", port(3), "8090", port(4), "SECRET", "0123456789abcdef", "delay = 10", "delay = 1").Replace
	file := filepath.Join(t.TempDir(), "kannel.conf")
	if err := os.WriteFile(file, []byte(fmt.Sprintf(core, port(0), port(1), port(2))+fill(groups)), 0o600); err != nil {
		t.Fatal(err)
	}
	run := func(program string) (logged func() string) {
		log, err := os.Create(filepath.Join(t.TempDir(), "log"))
		if err != nil {
			t.Fatal(err)
		}
		defer log.Close()
		cmd := exec.Command(testenv.Program(t, program), file)
		cmd.Stderr = log
		testenv.Start(t, cmd)
		logged = func() string {
			text, _ := os.ReadFile(log.Name())
			return string(text)
		}
		t.Cleanup(func() {
			if text := logged(); t.Failed() {
				t.Log(text[max(0, len(text)-2500):])
			}
		})
		return logged
	}
	run("/usr/sbin/bearerbox")
	_ = dial(t, port(1)).Close()
	boxLog := run("/usr/sbin/smsbox")
	// smsbox opens its port early, and crashes on a message that comes before it
	// has joined bearerbox. It then starts its heartbeat.
	bearertest.Eventually(t, "smsbox", func() bool { return strings.Contains(boxLog(), "heartbeat_thread") })
	smsc := dial(t, port(2))
	t.Cleanup(func() { _ = smsc.Close() })
	return fill("kannel://lwm2m:PASSWORD@127.0.0.1:13013?source=%2B447700900001&backoff=20ms&secret=SECRET&listen=127.0.0.1:8090"), smsc
}

func TestRealKannel(t *testing.T) {
	raw, smsc := startKannel(t)
	b := bearertest.Start(t, kannel.Open, raw, nil).Await(t, modem.Ready)
	_ = smsc.SetDeadline(time.Now().Add(2 * bearertest.Patience))
	lines := bufio.NewReader(smsc)
	ports := sms.Header{sms.Ports{Destination: 5683, Source: 5683}.Element()}
	var receipt modem.Receipt
	for i, c := range []struct {
		part sms.Part
		line string
	}{
		{sms.Part{Data: []byte("  Hi \x00\x11\x02\x1b<+&% ")}, "text   Hi @_$[+&% "},
		{sms.Part{DCS: 4, Data: []byte{0x40, 0, 0x20, 0xFF}}, "data @\x00 \xff"},
		{sms.Part{DCS: 4, Header: ports, Data: []byte{0x40, 0, 0xFF}}, "udh \x06\x05\x04\x163\x163 data @\x00\xff"},
		{sms.Part{DCS: 8, Data: []byte{0x04, 0x1F, 0, 0x20}}, "ucs-2 \x04\x1f\x00 "},
	} {
		receipt = b.MustSend(t, modem.Outbound{To: bearertest.Handset, Part: c.part, Validity: time.Hour, WantReport: i == 3})
		line, err := lines.ReadString('\n')
		if err != nil {
			t.Fatal(err)
		}
		line = strings.TrimPrefix(strings.TrimSuffix(line, "\n"), bearertest.Own+" "+bearertest.Handset+" ")
		if !strings.HasPrefix(line, "text") {
			line, _ = url.QueryUnescape(line)
		}
		if line != c.line {
			t.Errorf("the SMSC got %q, want %q", line, c.line)
		}
	}
	if r := bearertest.Next(t, b.Reports); r.ID != receipt.ID || r.State != modem.Delivered || r.To != bearertest.Handset {
		t.Errorf("%+v is no report of delivery on %+v", r, receipt)
	}

	var failed atomic.Bool
	b.OnCommit(func(context.Context) error {
		if failed.CompareAndSwap(false, true) {
			return errors.New("disk full")
		}
		return nil
	})
	for line, want := range map[string]sms.Part{
		"text Hi  @_$[+&% ":                       {Data: []byte("Hi  \x00\x11\x02\x1b<+&% ")},
		"udh-data %06%05%04%163%163 %60%00%20%FF": {DCS: 4, Header: ports, Data: []byte{0x60, 0, 0x20, 0xFF}},
	} {
		fmt.Fprintln(smsc, bearertest.Handset, bearertest.Own, line)
		m := bearertest.Next(t, b.Inbound)
		if m.From != bearertest.Handset || m.To != bearertest.Own || m.Key == "" || m.Time.IsZero() || m.Fault != "" {
			t.Errorf("%s arrived as %+v", line, m)
		}
		bearertest.SamePart(t, line, m.Part, want)
	}

	wrong, _, _ := strings.Cut(strings.Replace(raw, "PASSWORD", "wrong", 1), "&listen")
	if s := bearertest.Start(t, kannel.Open, wrong, nil).Await(t, modem.Down).Status(); !strings.Contains(s.Detail, "credentials") {
		t.Errorf("a wrong password gives %q", s.Detail)
	}
}
