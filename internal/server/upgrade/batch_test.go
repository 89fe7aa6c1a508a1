package upgrade

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestJobThatContinuesAReleasedBatchCanBeCancelledAndRetried(t *testing.T) {
	eachFixture(t, "sqlite", func(t *testing.T, folder string) {
		path := filepath.Join(t.TempDir(), "store.db")
		must(t, os.WriteFile(path, readPacked(t, filepath.Join(folder, sqliteFile)), 0o600))
		synctest.Test(t, func(t *testing.T) {
			r := newResumed(t, folder)
			triggers := r.watchFleet()
			r.start(rig.Config{Store: path})
			batch := r.repeatFleetWake()
			rig.Pass(150 * time.Millisecond) // the job has taken over two of the three triggers
			_, err := r.CancelJob(t.Context(), &pb.CancelJobRequest{Name: batch})
			r.Must(err)
			rig.Pass(time.Hour)
			r.same("triggers after the cancel", len(triggers[1])+len(triggers[2]), 0)

			_, err = r.RetryJob(t.Context(), &pb.RetryJobRequest{Name: batch, IncludeCancelled: true})
			r.Must(err)
			rig.Pass(time.Hour)
			r.same("triggers after the retry", []int{len(triggers[0]), len(triggers[1]), len(triggers[2])}, []int{0, 1, 1})
			r.checkBatch(batch, "0 0 3 0")
		})
	})
}
