package web

import (
	"database/sql"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestReadinessAndMetricsTellOfStoppedTimersAndOfConsumers(t *testing.T) {
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		s.Peer(meter)
		for range 3 {
			s.Do(rig.Text(meter, "an event"))
		}
		rig.Pass(0)
		_, err := s.Acknowledge(t.Context(), &pb.AcknowledgeRequest{Consumer: "host", EventId: 1})
		s.Must(err)
		s.scrape("timers_up 1", `consumer_backlog_events{consumer="host"} 2`)

		// Only the timers read this table, so writes and the status still work.
		db, err := sql.Open("sqlite", s.Config.Store)
		s.Must(err)
		defer db.Close()
		_, err = db.Exec("ALTER TABLE transfers RENAME TO lost")
		s.Must(err)
		s.Do(rig.Request(meter, pb.Code_CODE_GET, "/3/0/0", ""))
		rig.Pass(readyFor)
		s.get("/readyz", 503, "the timers cannot run")
		s.scrape("timers_up 0")
		_, err = db.Exec("ALTER TABLE lost RENAME TO transfers")
		s.Must(err)
		rig.Pass(2 * readyFor)
		s.get("/readyz", 200)
	})
}
