package crash

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestKillsOfGatewayOrModemManagerLoseNothingAndRepeatNothing(t *testing.T) {
	manager := testenv.StartModemManager(t)
	g := &gateway{t: t, network: sim.NewNetwork(sim.Config{})}
	t.Cleanup(g.network.Close)
	var err error
	g.modem, err = atmodem.New(g.network, gatewayNumber, atmodem.Config{SendDelay: 2 * time.Millisecond, Slots: 250})
	must(t, err)
	t.Cleanup(g.modem.Close)
	phone, err := g.network.Attach(phoneNumber, sim.Handler{})
	must(t, err)
	var mu sync.Mutex
	onAir := map[string]int{}
	g.network.Tap(func(m sim.Message) {
		mu.Lock()
		defer mu.Unlock()
		onAir[string(m.Part.Data)]++
	})
	manager.Plug(g.modem.Serve)
	g.launch(manager.URL(), filepath.Join(t.TempDir(), "store.db"))
	restartManager := func() {
		manager.Kill()
		// ModemManager never sends ESC, so it cannot free a modem that the kill has left at the prompt.
		g.modem.Unplug()
		must(t, g.modem.Replug())
		manager.Start()
		manager.Plug(g.modem.Serve)
		g.until("the bearer is ready", func(s *pb.GetStatusResponse) bool { return s.Bearers[0].Ready })
	}

	accepted, inbound := map[int64]string{}, map[string]int{}
	kills, random := testenv.Scale(6, 100), rand.New(rand.NewPCG(4, 4))
	for kill := range kills {
		for i := range 4 {
			text := fmt.Sprint("out ", kill, " ", i)
			got, err := g.Submit(t.Context(), &pb.SubmitRequest{Spec: rig.Text(phoneNumber, text)})
			must(t, err)
			accepted[got.Operation.Id] = text
			text = fmt.Sprint("in ", kill, " ", i)
			inbound[text] = 1
			sendText(t, phone, text, 0)
			time.Sleep(time.Duration(random.IntN(8000)) * time.Microsecond)
		}
		if kill%2 == 0 {
			g.kill()
			g.start()
		} else {
			// The last kill is of this kind, and so makes ModemManager read what it has overlooked.
			restartManager()
		}
	}
	g.until("all is done", func(s *pb.GetStatusResponse) bool { return s.Queue.OpenOperations == 0 && g.modem.Stats().Stored == 0 })

	if got := g.texts(); !maps.Equal(got, inbound) {
		t.Errorf("%d inbound messages gave the events %v", len(inbound), got)
	}
	mu.Lock()
	defer mu.Unlock()
	t.Logf("%d kills; %d inbound messages; outbound %v", kills, len(inbound), checkOutcomes(t, g.events(), accepted, onAir))
}
