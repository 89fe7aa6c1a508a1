package config

import (
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
)

func file(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "c.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func flags(t *testing.T, args ...string) map[string][]string {
	t.Helper()
	f := NewFlags()
	if _, err := kong.Must(f.Grammar()).Parse(args); err != nil {
		t.Fatal(err)
	}
	return f.Given()
}

func TestFileIsReadAsItWasWritten(t *testing.T) {
	c, err := Load(Sources{File: "testdata/sample.yaml"})
	if err != nil {
		t.Fatal(err)
	}
	want := []string{
		"bearer: (given, and not shown)", `region: "DE"`, `allow: ["+491715550101","+1510555*"]`,
		`budget_per_prefix: {"+49":500}`, "budget_total: 5000", "retention: 30d", "clear_queue_on_register: true",
	}
	if !slices.Equal(c.Summary(), want) {
		t.Errorf("got %q", c.Summary())
	}
}

func TestEverySettingHasOneNameInAllThreeSources(t *testing.T) {
	special := map[string]string{
		"log_level": "warn", "log_format": "json", "region": "DE", "response_to_allow": "192.0.2.1",
		"response_to_listen": "127.0.0.1:5683", "incomplete_bytes": "2048", "grpc_max_message": "8388608",
	}
	byType := map[string]string{"string": "x", "[]string": "+15105550101", "int": "77", "bool": "true", "time.Duration": "77m", "map[string]int": "+49=7"}
	for _, f := range fields {
		value, ok := special[f.key]
		if !ok {
			value = byType[f.typ.String()]
		}
		var results []string
		for _, from := range []Sources{
			{File: file(t, f.key+": "+value)},
			{Environ: []string{"LWM2M_SMS_" + strings.ToUpper(f.key) + "=" + value}},
			{Flags: flags(t, "--"+strings.ReplaceAll(f.key, "_", "-")+"="+value)},
		} {
			c, err := Load(from)
			if err != nil {
				t.Fatalf("%s: %v", f.key, err)
			}
			results = append(results, f.format(c))
		}
		if results[0] == f.format(Default()) || len(slices.Compact(results)) != 1 {
			t.Errorf("%s: %q", f.key, results)
		}
	}
}

func TestFlagOverridesVariableAndVariableFile(t *testing.T) {
	c, err := Load(Sources{
		File:    file(t, "tries: 5\nmax_parts: 5\nmax_queue: 5\nallow: [1111]\ntrace: true"),
		Environ: []string{"LWM2M_SMS_TRIES=6", "LWM2M_SMS_MAX_PARTS=6", "LWM2M_SMS_BEARER=at:///a?cnmi=2,1 sim://"},
		Flags:   flags(t, "--tries", "7", "--allow", "2222,3333", "--allow", "4444", "--trace=false"),
	})
	if err != nil {
		t.Fatal(err)
	}
	if c.Tries != 7 || c.MaxParts != 6 || c.MaxQueue != 5 || c.Trace ||
		!slices.Equal(c.Allow, []string{"2222", "3333", "4444"}) || !slices.Equal(c.Bearer, []string{"at:///a?cnmi=2,1", "sim://"}) {
		t.Errorf("%+v", c)
	}
}

func TestTemplateGivesTheDefaultsWhenUncommented(t *testing.T) {
	active := regexp.MustCompile(`(?m)^#(\w+: )`).ReplaceAllString(Template(), "$1")
	if n := len(regexp.MustCompile(`(?m)^\w+: `).FindAllString(active, -1)); n != len(fields) {
		t.Errorf("%d of %d settings are in the template", n, len(fields))
	}
	for _, text := range []string{Template(), active} {
		if c, err := Load(Sources{File: file(t, text)}); err != nil || len(c.Summary()) > 0 {
			t.Errorf("%+v, %v", c, err)
		}
	}
}

func TestFaultsNameTheirSource(t *testing.T) {
	_, err := Load(Sources{
		File:    file(t, "\nalow: [1]\nmax_parts: 300\nretention: 7\nregion: [DE]\ntoken hunter2: x\n"),
		Environ: []string{"LWM2M_SMS_TRIES=many"},
		Flags:   flags(t, "--log-level", "loud"),
	})
	for _, want := range []string{
		`c.yaml, line 2: "alow" is not a setting; did you mean "allow"?`,
		"c.yaml, line 3: max_parts: 300 is not from 1 to 255",
		`c.yaml, line 4: retention: "7" must be a time with its unit`,
		"c.yaml, line 5: region: takes a single value",
		"c.yaml, line 6: this is not a setting",
		`LWM2M_SMS_TRIES: "many" must be a whole number`,
		`--log-level: "loud" is not one of`,
	} {
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("want %q in:\n%v", want, err)
		}
	}
}

func TestFaultInAListNamesItsOwnLine(t *testing.T) {
	path := file(t, "allow:\n  - 1111,2222\n  - ''\n  - +1x*\n  - 3333\n")
	if _, err := Load(Sources{File: path}); err == nil || !strings.Contains(err.Error(), `c.yaml, line 4: allow: "+1x*"`) {
		t.Error(err)
	}
	if _, err := Load(Sources{File: path, Flags: flags(t, "--allow", "+2x*")}); err == nil || !strings.HasPrefix(err.Error(), "--allow: ") {
		t.Error(err)
	}
}

func TestUnknownRegionIsOneFault(t *testing.T) {
	_, err := Load(Sources{File: file(t, "region: Germany\nallow: [0171 5550101, 0171 5550102]")})
	if err == nil || !strings.Contains(err.Error(), "line 1: region: ") || strings.Contains(err.Error(), "allow") {
		t.Error(err)
	}
}

func TestEmptyFlagCannotLeaveAProtectionOff(t *testing.T) {
	for _, flag := range []string{"--token", "--token-file", "--tls-client-ca", "--key-encryption-key", "--key-encryption-key-file"} {
		if _, err := Load(Sources{Flags: flags(t, flag, "")}); err == nil || !strings.Contains(err.Error(), flag+": is empty") {
			t.Errorf("%s gave %v", flag, err)
		}
	}
}

func TestMisspeltVariableIsNoticed(t *testing.T) {
	got := Misspelt([]string{"LWM2M_SMS_BEARERS=x", "LWM2M_SMS_BEARER=x", "LWM2M_SMS_SERVER=x", "LWM2M_SMS_CONFIG=x", "PATH=x"})
	if want := []string{"LWM2M_SMS_BEARERS is not a setting; did you mean LWM2M_SMS_BEARER?"}; !slices.Equal(got, want) {
		t.Errorf("%q", got)
	}
}

func TestSecretReachesTheURLUnchanged(t *testing.T) {
	const secret = "p@ss/w:rd?&=#%+ ${env:X}ü"
	t.Setenv("SECRET", secret)
	text, err := ExpandURL("smpp://user:${env:SECRET}@host:2775?pin=${file:" + file(t, "\uFEFF"+secret+"\r\n") + "}")
	if err != nil {
		t.Fatal(err)
	}
	u, err := url.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	if password, _ := u.User.Password(); password != secret || u.Query().Get("pin") != secret || u.Host != "host:2775" {
		t.Errorf("%s", text)
	}
	t.Setenv("WHOLE", "sim://?a=1")
	if text, err := ExpandURL("${env:WHOLE}"); text != "sim://?a=1" || err != nil {
		t.Errorf("%q, %v", text, err)
	}
	if _, err := ExpandURL("at://?pin=${env:NO_SUCH_VARIABLE}"); err == nil || !strings.Contains(err.Error(), "NO_SUCH_VARIABLE is not set") {
		t.Error(err)
	}
}

func TestReferenceMayBeAHostOrAPath(t *testing.T) {
	for _, c := range []struct{ written, value, want string }{
		{"at://${env:V}", "/dev/ttyUSB2", "at:///dev/ttyUSB2"},
		{"at://${env:V}?pin=1", "/dev/by-path/soc@0-usb-0:1 %", "at:///dev/by-path/soc%400-usb-0:1%20%25?pin=1"},
		{"at://${env:V}/ttyUSB2", "/dev", "at:///dev/ttyUSB2"},
		{"at://${env:V}", "COM3", "at://COM3"},
		{"at+tcp://${env:V}", "modem.example:4001", "at+tcp://modem.example:4001"},
		{"smpp://u:p@${env:V}?a=b@c", "[::1]:2775", "smpp://u:p@[::1]:2775?a=b@c"},
		{"smpp://u:p@${env:V}:2775", "::1", "smpp://u:p@[::1]:2775"},
		{"smpp://u:p@[${env:V}]:2775", "fe80::1%eth0", "smpp://u:p@[fe80::1%25eth0]:2775"},
		{"https://${env:V}#name=a", "hooks.example:8443/in/T1", "https://hooks.example:8443/in/T1#name=a"},
		{"https://hooks.example/${env:V}", "T1/B2?#", "https://hooks.example/T1/B2%3F%23"},
		{"postgres://sms@${env:V}/sms", "db1:5432,db2:5433", "postgres://sms@db1:5432,db2:5433/sms"},
		{"postgres://sms@${env:V}/sms", "/run/postgresql", "postgres://sms@%2Frun%2Fpostgresql/sms"},
		// None of these may spill into the host or the path.
		{"smpp://${env:V}:${file:" + file(t, "p") + "}@host", "a:1/b", "smpp://a%3A1%2Fb:p@host"},
		{"smpp://u:x${env:V}y@host", "1/b", "smpp://u:x1%2Fby@host"},
		{"smpp://u:${env:V}", "1/b", "smpp://u:1%2Fb"},
		{"kannel://host?public=https://${env:V}", "a:1/b&", "kannel://host?public=https://a%3A1%2Fb%26"},
	} {
		t.Setenv("V", c.value)
		if got, err := ExpandURL(c.written); got != c.want || err != nil {
			t.Errorf("%s with %s gave %q, %v", c.written, c.value, got, err)
		}
	}
	for _, value := range []string{"/dev/ttyUSB2?pin=7391", "user:7391@host", "user:1/7391@host", "host#7391", "host 7391"} {
		t.Setenv("V", value)
		_, err := ExpandURL("at://${env:V}")
		if err == nil || !strings.Contains(err.Error(), "${env:V}: it stands for a host") || strings.Contains(err.Error(), "7391") {
			t.Errorf("%s gave %v", value, err)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add("allow: [1, '+49*']\nbudget_per_prefix: {+49: 5}\nretention: 1d")
	f.Add("a: &a {<<: *a}\nbearer: *a")
	f.Fuzz(func(t *testing.T, text string) {
		c := Default()
		if c.readYAML("f", text) == nil && c.check() == nil && c.MaxParts < 1 {
			t.Fatalf("%+v passed", c)
		}
	})
}

func TestInboundRateByItselfAllowsNoBacklog(t *testing.T) {
	for want, from := range map[int][]Sources{
		20_000: {{}},
		0: {
			{Flags: flags(t, "--inbound-rate", "600")},
			{File: file(t, "inbound_rate: 10\n")},
			{Environ: []string{"LWM2M_SMS_INBOUND_RATE=10"}},
		},
		50: {{File: file(t, "inbound_backlog: 50\n"), Flags: flags(t, "--inbound-rate", "10")}},
	} {
		for _, sources := range from {
			c, err := Load(sources)
			if err != nil {
				t.Fatal(err)
			}
			if c.InboundBacklog != want {
				t.Errorf("%v gives a backlog of %d, want %d", sources, c.InboundBacklog, want)
			}
		}
	}
}
