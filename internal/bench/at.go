//go:build linux

package main

import (
	"bytes"
	"fmt"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type atBench struct {
	Messages int           `default:"200" help:"Messages to send."`
	Arrivals int           `default:"51" help:"Messages to receive, one at a time."`
	Idle     time.Duration `default:"2m" help:"Time for which to watch the idle gateway."`
	Peer     bool          `default:"true" negatable:"" help:"Run smstools too."`
}

func (b *atBench) Run(r *run) error {
	if err := atLeastOne(b.Messages, b.Arrivals, int(b.Idle.Milliseconds())); err != nil {
		return err
	}
	steps := []func(*run, *testModem) error{b.send, b.receiveAndIdle}
	if b.Peer {
		steps = []func(*run, *testModem) error{b.smstools, b.send, b.receiveAndIdle}
	}
	for _, step := range steps {
		m, err := newTestModem(b.Messages)
		if err != nil {
			return err
		}
		err = step(r, m)
		m.close()
		if err != nil {
			return err
		}
	}
	if b.Peer {
		r.report("ratio_send", r.figures["send_per_s"]/r.figures["smstools_per_s"], "times smstools")
	}
	return nil
}

// testModem is a simulated modem without delay, on a pseudo-terminal.
type testModem struct {
	*atmodem.Modem
	network *sim.Network
	port    string
	sent    *tally
}

func newTestModem(recipients int) (m *testModem, err error) {
	m = &testModem{network: sim.NewNetwork(sim.Config{}), sent: newTally(recipients)}
	m.network.Tap(func(message sim.Message) { m.sent.add(message.To, message.Part.Data) })
	if m.Modem, err = atmodem.New(m.network, "+15105550100", atmodem.Config{}); err != nil {
		m.network.Close()
		return nil, err
	}
	if m.port, err = m.ServePTY(""); err != nil {
		m.close()
	}
	return m, err
}

func (m *testModem) close() {
	m.Close()
	m.network.Close()
}

// arrivals returns the median time from the modem's +CMTI until handedOver
// returns. Each message meets a driver that has finished with the last.
func (m *testModem) arrivals(p *process, count int, handedOver func() error) (time.Duration, error) {
	var times []time.Duration
	for i := range count {
		pdu, err := tpdu.Deliver{OA: "+" + number(i), SCTS: time.Now(), Part: sms.Part{DCS: sms.DCS(sms.Binary, sms.NoClass), Data: payload}}.Marshal()
		if err != nil {
			return 0, err
		}
		begin := time.Now()
		m.Inject(pdu)
		if err := handedOver(); err != nil {
			return 0, err
		}
		times = append(times, time.Since(begin))
		if err := p.until("the message is deleted", func() bool { return m.Stats().Stored == 0 }); err != nil {
			return 0, err
		}
		if err := sleep(p.ctx, 20*time.Millisecond); err != nil {
			return 0, err
		}
	}
	return median(times), nil
}

func (b *atBench) send(r *run, m *testModem) error {
	result, err := r.send("at://"+m.port, m.sent, 1)
	if err == nil {
		r.report("send_per_s", result.perSecond, "one message a call")
	}
	return err
}

func (b *atBench) receiveAndIdle(r *run, m *testModem) error {
	g, err := r.newGateway("at://"+m.port, "--allow", "*")
	if err != nil {
		return err
	}
	defer g.remove()
	events, err := g.Subscribe(g.ctx, &pb.SubscribeRequest{})
	if err != nil {
		return err
	}
	arrival, err := m.arrivals(g.process, b.Arrivals, func() error {
		got, err := events.Recv()
		if err == nil && !bytes.Equal(got.Event.GetSms().GetData(), payload) {
			err = fmt.Errorf("the event is not the message that arrived: %v", got.Event)
		}
		return err
	})
	if err != nil {
		return err
	}
	r.report("arrival_ms", milliseconds(arrival), "median from +CMTI to the host's event")

	commands, cpu := m.Stats().Commands, g.cpu()
	if err := sleep(g.ctx, b.Idle); err != nil {
		return err
	}
	r.report("idle_cpu_percent", 100*(g.cpu()-cpu).Seconds()/b.Idle.Seconds(), "of one core")
	r.report("idle_commands_per_minute", float64(m.Stats().Commands-commands)/b.Idle.Minutes(), "AT commands while nothing happens")
	return nil
}
