package cli

import (
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/simrun"
)

func simConfig(t *testing.T, flags ...string) simrun.Config {
	t.Helper()
	parsed, err := newParser(&console{}).Parse(append([]string{"sim"}, flags...))
	if err != nil {
		t.Fatal(err)
	}
	config, err := parsed.Selected().Target.Addr().Interface().(*simCmd).config(simrun.ServerNumber)
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func TestEverySimDurationMayBeZero(t *testing.T) {
	var flags []string
	for _, command := range newParser(&console{}).Model.Children {
		for _, flag := range command.Flags {
			if command.Name == "sim" && flag.PlaceHolder == "DURATION" {
				flags = append(flags, "--"+flag.Name+"=0s")
			}
		}
	}
	config := simConfig(t, flags...)
	// To simrun, 0 would be the defaults of 2s and 10s.
	if config.Fleet.Awake != time.Nanosecond || config.Trouble.ClockStepAfter != time.Nanosecond {
		t.Errorf("%s gave %+v", flags, config)
	}
	s, err := simrun.Start(config)
	if err != nil {
		t.Fatal(err)
	}
	s.Close()
}

func TestOnlyAClockStepMayBeNegative(t *testing.T) {
	if step := simConfig(t, "--clock-step=-2d").Trouble.ClockStep; step != -48*time.Hour {
		t.Errorf("the step is %v", step)
	}
	for line, want := range map[string]string{"sim --delay=-1s": "must be a time", "get m /3 --timeout 0s": "must be above zero"} {
		if status, _, stderr := run("", words(line)...); status != exitUsage || !strings.Contains(stderr, want) {
			t.Errorf("%s: status %d, error %q", line, status, stderr)
		}
	}
}
