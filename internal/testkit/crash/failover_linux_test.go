package crash

import (
	"fmt"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/oscore"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const securedPrefix = "+1510558000"

// readSecured keeps reading a device under OSCORE. All such devices share a key, and so a counter.
func (c *cluster) readSecured(i int) {
	key := []byte("sixteen byte key")
	endpoint, number, first := fmt.Sprint("s", i), fmt.Sprint(securedPrefix, i), c.gateways[0]
	own := &device.OSCORE{Endpoint: oscore.Endpoint{Keys: oscore.Keys{MasterSecret: key, SenderID: []byte{7}}}}
	meter, err := device.Start(first.network, device.Config{Endpoint: endpoint, Number: number, Server: modemNumber(i), Security: own})
	must(c.t, err)
	c.t.Cleanup(meter.Close)
	first.provision(&pb.Device{
		Endpoint: endpoint, Number: number, Bearers: []string{fmt.Sprint("m", i)},
		Security: &pb.Security{Mode: &pb.Security_Oscore{Oscore: &pb.Oscore{MasterSecret: key, RecipientId: []byte{7}}}},
	})
	c.traffic.Go(func() {
		for n := 0; !c.stop.Load() && c.t.Context().Err() == nil; n++ {
			text := fmt.Sprint("secured ", n, " ", i)
			c.submit(rig.Request(endpoint, pb.Code_CODE_GET, "/3/0/0", text), text, n)
		}
	})
}

func TestFailoversLoseNothingAndRepeatNoNonce(t *testing.T) {
	primary := testenv.StartPostgres(t, "fsync=off") // the machine itself stays up
	url := primary.NewStore()
	standby := primary.StartStandby()
	c := newCluster(t, primary.WithHost(url, standby)+"&lease=2s")
	c.load()
	for i := range instances {
		c.readSecured(i)
	}

	failovers := testenv.Scale(2, 10)
	for round := range failovers {
		c.work()
		if standbyGoesFirst := round%2 == 0; standbyGoesFirst {
			standby.Crash()
			// Someone ends each wait for the standby, so the primary fills with commits that the failover loses.
			const waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
			primary.Await("SELECT COUNT(*) > 0 " + waiting)
			for range 10 {
				primary.Query("SELECT pg_cancel_backend(pid) " + waiting)
				time.Sleep(50 * time.Millisecond)
			}
			primary.Crash()
			standby.Start()
		} else {
			primary.Crash()
		}
		standby.Promote()
		primary.Follow(standby)
		primary, standby = standby, primary
		t.Logf("failover %d is done", round+1)
	}
	c.finish(0)
	used, repeats := c.nonces.Count()
	if used == 0 || len(repeats) > 0 {
		t.Errorf("%d nonces were used, and these again: %v", used, repeats)
	}
	t.Logf("%d failovers; %d nonces", failovers, used)
}
