package doctor

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
)

func TestSaysWhatToMendAndTouchesNothing(t *testing.T) {
	for want, c := range map[string]struct {
		config             atmodem.Config
		query              string
		searching, healthy bool
	}{
		"-73 dBm":              {healthy: true},
		"SIM not inserted":     {config: atmodem.Config{NoSIM: true}},
		"add pin=":             {config: atmodem.Config{PIN: "1111"}},
		"serve enters the PIN": {config: atmodem.Config{PIN: "1111"}, query: "?pin=73915286", healthy: true},
		"add smsc=":            {config: atmodem.Config{NoSMSC: true}},
		"check the antenna":    {searching: true},
		"store is full":        {config: atmodem.Config{Slots: 1}, healthy: true},
		"says OK":              {config: atmodem.Config{Quirks: []atmodem.Quirk{"ok-to-everything"}}, query: "?timeout=2s"},
		"no message store":     {config: atmodem.Config{Quirks: []atmodem.Quirk{"nrf91"}}, healthy: true},
		"take prompt= out":     {config: atmodem.Config{Quirks: []atmodem.Quirk{"nrf91"}}, query: "?prompt=true"},
		"offer the store MT":   {query: "?cpms=MT"},
		"radio is off":         {config: atmodem.Config{Quirks: []atmodem.Quirk{"radio-off"}}, healthy: true},
	} {
		t.Run(want, func(t *testing.T) {
			network := sim.NewNetwork(sim.Config{})
			defer network.Close()
			m, err := atmodem.New(network, "+447700900001", c.config)
			if err != nil {
				t.Fatal(err)
			}
			defer m.Close()
			address, err := m.ServeTCP("127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			m.Inject([]byte{4})
			m.SetRegistered(!c.searching)
			before := m.Stats()

			var out strings.Builder
			healthy := Run(t.Context(), &out, io.Discard, []string{"at+tcp://" + address + c.query})
			if healthy != c.healthy || !strings.Contains(out.String(), want) || strings.Contains(out.String(), "73915286") {
				t.Errorf("healthy %v:\n%s", healthy, &out)
			}
			if after := m.Stats(); after.PINTries != 0 || after.Stored != before.Stored || network.Count("", "") != 0 {
				t.Errorf("the modem went from %+v to %+v", before, after)
			}
		})
	}
}

func TestListsPortsWithStablePaths(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	port, link := filepath.Join(root, "ttyUSB2"), filepath.Join(root, "by-id", "usb-modem-if02")
	if err := errors.Join(err,
		os.WriteFile(port, nil, 0o600), os.Mkdir(filepath.Dir(link), 0o700), os.Symlink(port, link),
		os.Mkdir(filepath.Join(root, "7"), 0o700), os.WriteFile(filepath.Join(root, "7", "comm"), []byte("ModemManager\n"), 0o600),
	); err != nil {
		t.Fatal(err)
	}
	s := system{func() ([]string, error) { return []string{port}, nil }, filepath.Dir(link), root}
	var out strings.Builder
	if !s.run(t.Context(), &out, io.Discard, nil) || !strings.Contains(out.String(), port+"  "+link) || !strings.Contains(out.String(), "ModemManager is running") {
		t.Error(out.String())
	}
}

func TestSuggestsModemManagerForAPortThatItHolds(t *testing.T) {
	network := sim.NewNetwork(sim.Config{})
	defer network.Close()
	m, err := atmodem.New(network, "+447700900001", atmodem.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	proc := t.TempDir()
	link, err := m.ServePTY(filepath.Join(proc, "by-id"))
	if err != nil {
		t.Skip(err)
	}
	port, err := filepath.EvalSymlinks(link)
	if err := errors.Join(err, os.MkdirAll(filepath.Join(proc, "7", "fd"), 0o700), os.Symlink(port, filepath.Join(proc, "7", "fd", "9"))); err != nil {
		t.Fatal(err)
	}
	s := system{func() ([]string, error) { return []string{port}, nil }, "", proc}
	for _, c := range []struct {
		holder, want string
		targets      []string
		opens        bool
	}{
		{"ModemManager", port + "  (held by ModemManager)", nil, false},
		{"ModemManager", "fault: ModemManager holds this port, so it was not opened; use --bearer modemmanager://", []string{link}, false},
		{"ModemManager", "`lwm2m-sms status` shows its modem", []string{"modemmanager://"}, false},
		{"another", "no fault found", []string{link}, true},
	} {
		if err := os.WriteFile(filepath.Join(proc, "7", "comm"), []byte(c.holder+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		var out strings.Builder
		s.run(t.Context(), &out, io.Discard, c.targets)
		if commands := m.Stats().Commands; !strings.Contains(out.String(), c.want) || commands > 0 != c.opens {
			t.Errorf("after %d commands, want %q in:\n%s", commands, c.want, &out)
		}
	}
}
