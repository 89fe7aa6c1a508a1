package store

import (
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// keptNotices is how many of the latest notices can be found without reading the events.
const keptNotices = 20

func rememberNotice(meta *record.Meta, e *pb.Event) {
	if e.GetNotice() != nil {
		earlier := meta.LastNotices[max(0, len(meta.LastNotices)-keptNotices+1):]
		meta.LastNotices = append(earlier, e.Id)
	}
}

// LatestNotices returns the latest events that are notices, the newest first. It is for a View.
func (tx *Tx) LatestNotices() (notices []*pb.Event) {
	for _, id := range slices.Backward(tx.Meta().LastNotices) {
		if e := tx.Events.Get(id); e != nil {
			notices = append(notices, e)
		}
	}
	return notices
}
