package daemon

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	"github.com/lwm2msms/lwm2m-sms/internal/host/handshake"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/released"
)

// checkURLs holds the rest of a right URL for the schemes that need another than the usual one. None is opened.
var checkURLs = map[string]string{
	"at": "/dev/null?", "at+tcp": "127.0.0.1:1?", "sim": "?", "modemmanager": "?",
	"kannel": "user:password@127.0.0.1:1?source=4000&", "twilio": "user:password@?source=4000&", "vonage": "user:password@?source=4000&",
	"carrier+1nce": "user:password@?source=4000&", "carrier+emnify": ":token@?source=4000&",
}

func TestReleasedBearerURLsHold(t *testing.T) {
	check := func(url string) error {
		c := config.Default()
		c.Bearer = []string{url}
		_, err := planBearers(c)
		return err
	}
	released.Compare(t, "bearers", func(f *released.Facts) {
		for _, scheme := range slices.Sorted(maps.Keys(schemes)) {
			f.Addf("%s://", scheme)
			url := scheme + "://" + cmp.Or(checkURLs[scheme], "user:password@127.0.0.1:1?")
			if err := check(url); err != nil {
				t.Errorf("checkURLs has no right URL for %s, so its parameters are not compared: %v", scheme, err)
				continue
			}
			names := f.AddChoices(scheme+":// takes", func(name string) error {
				if err := check(url + name + "="); err != nil && strings.Contains(err.Error(), "known: ") {
					return err
				}
				return nil
			})
			for _, name := range names {
				f.AddChoices(scheme+":// takes "+name+" =", func(value string) error { return check(url + name + "=" + value) }, "1", "1s", "true")
			}
		}
	})
}

func TestReleasedPluginHandshakeHolds(t *testing.T) {
	released.Compare(t, "handshake", func(f *released.Facts) {
		c := handshake.Config()
		f.Addf("the cookie is %s=%s", c.MagicCookieKey, c.MagicCookieValue)
		f.Addf("the protocol version is %d", c.ProtocolVersion)
		f.Addf("the plugin's name is %s", handshake.Name)
	})
}
