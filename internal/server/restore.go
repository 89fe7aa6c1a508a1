package server

import (
	"fmt"
	"log/slog"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/lwm2m"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// settleRestore makes a restored backup safe to go on from, in one transaction
// before anything is sent. declared says that the store is one although it has no mark.
func (s *Server) settleRestore(declared bool, log *slog.Logger) error {
	return s.store.Update(func(tx *store.Tx) error {
		if restored, err := tx.TakeRestore(declared); err != nil || !restored {
			return err
		}
		last := tx.Meta().LastEvent
		protection.EndSessions(tx)
		peer.JumpCounters(tx)
		jobs := lwm2m.Jobs(s.engine).StopRestored(tx)
		operations := s.sms.Lifecycle().SettleRestored(tx)
		detail := fmt.Sprintf("the store was restored from a backup, and lacks all that happened after that was made; "+
			"event ids go on after %d, security counters have jumped ahead, and sessions have ended; "+
			"operations that ended as unknown: %d; jobs that were stopped: %d", last, operations, jobs)
		tx.Notice(pb.NoticeKind_NOTICE_KIND_STORE_RESTORED, detail)
		tx.OnCommit(func() { log.Warn(detail) })
		return nil
	})
}
