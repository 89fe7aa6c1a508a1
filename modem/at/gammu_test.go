package at

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
)

const gammusNumber, gammusText = "+447700900002", "Grüße {5€}"

// besideGammu returns our bearer, another modem on its network, and a function that runs gammu on that modem.
func besideGammu(t *testing.T) (*bearertest.Running, *atmodem.Modem, func(args ...string) string) {
	t.Parallel()
	program := testenv.Program(t, "gammu")
	network, _ := bearertest.Network(t)
	ours := bearertest.Start(t, Open, onPTY(t, newModem(t, network, atmodem.Config{})), nil).Await(t, modem.Ready)
	theirs := must(atmodem.New(network, gammusNumber, atmodem.Config{Slots: 5}))
	t.Cleanup(theirs.Close)
	config := filepath.Join(t.TempDir(), "gammurc")
	if err := os.WriteFile(config, []byte("[gammu]\nconnection = at\ndevice = "+must(theirs.ServePTY(""))+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return ours, theirs, func(args ...string) string {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		command := exec.CommandContext(ctx, program, append([]string{"-c", config}, args...)...)
		command.Env = append(os.Environ(), "LC_ALL=C.UTF-8")
		output, err := command.CombinedOutput()
		if err != nil {
			t.Fatalf("gammu %s: %v\n%s", args, err, output)
		}
		return string(output)
	}
}

func TestExchangesMessagesWithGammu(t *testing.T) {
	t.Parallel()
	t.Run("in", receivesFromGammu)
	t.Run("out", sendsToGammu)
}

func receivesFromGammu(t *testing.T) {
	ours, _, gammu := besideGammu(t)
	gammu("sendsms", "TEXT", bearertest.Own, "-text", gammusText)
	in := bearertest.Next(t, ours.Inbound)
	if got, _ := in.Part.Text(); got != gammusText || in.From != gammusNumber {
		t.Errorf("received %q from %s", got, in.From)
	}
}

func sendsToGammu(t *testing.T) {
	ours, theirs, gammu := besideGammu(t)
	texts := []string{gammusText, "Привет"}
	for _, s := range texts {
		alphabet, data := sms.EncodeText(s)
		ours.MustSend(t, modem.Outbound{To: gammusNumber, Part: sms.Part{DCS: sms.DCS(alphabet, sms.NoClass), Data: data}})
	}
	bearertest.Eventually(t, "the messages", func() bool { return theirs.Stats().Stored == len(texts) })
	listing := gammu("getallsms")
	for _, want := range append(texts, bearertest.Own) {
		if !strings.Contains(listing, want) {
			t.Errorf("gammu does not show %q:\n%s", want, listing)
		}
	}
}
