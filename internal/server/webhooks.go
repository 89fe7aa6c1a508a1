package server

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// ownerPoll is how often an instance looks whether a webhook has come free.
	ownerPoll = time.Second
	// passOverPause spaces the writes that only move a webhook past unwanted
	// events. Without it, each commit of the engine would cause another.
	passOverPause = 100 * time.Millisecond
)

// addWebhooks starts each webhook that the store does not know after the latest event.
func (s *Server) addWebhooks() error {
	if len(s.webhooks) == 0 {
		return nil
	}
	return s.store.Update(func(tx *store.Tx) error {
		meta := tx.EditMeta()
		if meta.Webhooks == nil {
			meta.Webhooks = map[string]*record.Webhook{}
		}
		for _, name := range s.webhooks {
			if meta.Webhooks[name] == nil {
				meta.Webhooks[name] = &record.Webhook{Id: rand.Text(), Event: meta.LastEvent}
			}
		}
		return nil
	})
}

// NextWebhookEvent waits until this instance owns a webhook and there is a wanted
// event for it. It returns the same event until RecordWebhookPost is told of its
// delivery. No other event, webhook or store has the same messageID.
func (s *Server) NextWebhookEvent(ctx context.Context, name string, wanted func(*pb.Event) bool) (event *pb.Event, messageID string, err error) {
	err = s.follow(ctx, store.EventsTopic, func() (bool, error) {
		// The very next event is often a wanted one, so a page is read only after that.
		for limit := 1; ; limit = eventPage {
			hook, events, latest, err := s.readWebhook(ctx, name, limit)
			if err != nil {
				return false, err
			}
			unwanted := slices.IndexFunc(events, wanted)
			if unwanted < 0 {
				unwanted = len(events)
			}
			switch {
			case !s.store.Holds(hook.Owner):
				err = s.claimWebhook(ctx, name)
			case hook.Event >= latest:
				return false, nil
			case len(events) == 0:
				err = s.loseWebhookEvents(name, latest)
			case events[0].Id > hook.Event+1:
				err = s.loseWebhookEvents(name, events[0].Id-1)
			case unwanted == 0:
				e := events[0]
				// A backup that was restored without --restored numbers new events as it did the lost ones.
				messageID = fmt.Sprintf("msg_%s_%d_%x", hook.Id, e.Id, store.Nanos(e.Time))
				event = store.OnWallClock(s.store, e)
				return true, nil
			case limit == eventPage:
				err = s.moveWebhook(name, events[unwanted-1].Id)
				if err == nil && events[unwanted-1].Id == latest {
					err = sleep(ctx, passOverPause)
				}
			}
			if err != nil {
				return false, err
			}
		}
	})
	return event, messageID, err
}

// RecordWebhookPost stores how the post of an event went. The failure is empty if the receiver accepted it.
func (s *Server) RecordWebhookPost(name string, event int64, failure string) error {
	return s.editWebhook(name, func(tx *store.Tx, hook *record.Webhook) {
		hook.Error = failure
		if failure == "" {
			hook.Event = max(hook.Event, event)
			hook.Delivered++
			hook.FailingSince = 0
			return
		}
		hook.Failed++
		if hook.FailingSince == 0 {
			hook.FailingSince = tx.After(0)
		}
	})
}

// readWebhook returns a webhook's record, the events after its place, and the id of the latest event.
func (s *Server) readWebhook(ctx context.Context, name string, limit int) (hook *record.Webhook, events []*pb.Event, latest int64, err error) {
	err = s.store.View(ctx, func(tx *store.Tx) error {
		hook, latest = tx.Meta().Webhooks[name], tx.Meta().LastEvent
		if hook == nil {
			return fmt.Errorf("the store does not know the webhook %s", name)
		}
		events = tx.Events.After(hook.Event, limit)
		return nil
	})
	return hook, events, latest, err
}

// editWebhook changes a webhook's record, unless another instance has taken it over.
func (s *Server) editWebhook(name string, edit func(*store.Tx, *record.Webhook)) error {
	return s.store.Update(func(tx *store.Tx) error {
		if !s.store.Shared() || tx.Meta().Webhooks[name].GetOwner() == s.store.Instance() {
			edit(tx, tx.EditMeta().Webhooks[name])
		}
		return nil
	})
}

func (s *Server) moveWebhook(name string, event int64) error {
	return s.editWebhook(name, func(_ *store.Tx, hook *record.Webhook) { hook.Event = max(hook.Event, event) })
}

// loseWebhookEvents moves a webhook past the events up to last, which are not there.
// Retention has removed them, unless a restore skipped their ids or they were damaged.
func (s *Server) loseWebhookEvents(name string, last int64) error {
	return s.editWebhook(name, func(tx *store.Tx, hook *record.Webhook) {
		first := hook.Event + 1
		lost := tx.CountEvents(hook.Event, min(last, tx.RemovedEvents()))
		hook.Lost += lost
		hook.Event = last
		if lost == 0 || tx.After(0) < hook.NextNotice {
			return
		}
		// While the loss goes on, the kept events always hold a notice for the receiver.
		hook.NextNotice = tx.After(min(time.Hour, s.settings.Load().Retention/2))
		detail := fmt.Sprintf("retention removed the events %d to %d before the webhook %s had dealt with them; it has lost %d in all",
			first, last, name, hook.Lost)
		tx.Notice(pb.NoticeKind_NOTICE_KIND_WEBHOOK_EVENTS_LOST, detail)
	})
}

// claimWebhook takes a webhook of a shared store if its owner is gone, and else waits a little.
func (s *Server) claimWebhook(ctx context.Context, name string) error {
	isFree := func(tx *store.Tx) bool {
		owner := tx.Meta().Webhooks[name].GetOwner()
		return !slices.ContainsFunc(tx.Instances(), func(i store.Instance) bool { return i.ID == owner && !i.Gone })
	}
	// The look spares the instances that wait a turn to write.
	var free bool
	err := s.store.View(ctx, func(tx *store.Tx) error {
		free = isFree(tx)
		return nil
	})
	if err != nil {
		return err
	}
	if !free {
		return sleep(ctx, ownerPoll)
	}
	return s.store.Update(func(tx *store.Tx) error {
		if isFree(tx) {
			tx.EditMeta().Webhooks[name].Owner = s.store.Instance()
		}
		return nil
	})
}

func (s *Server) webhookStatus(tx *store.Tx) (all []*pb.WebhookStatus) {
	for _, name := range s.webhooks {
		hook := tx.Meta().Webhooks[name]
		status := &pb.WebhookStatus{
			Name: name, Backlog: tx.CountEvents(hook.GetEvent(), tx.Meta().LastEvent), Error: hook.GetError(),
			Delivered: hook.GetDelivered(), Failed: hook.GetFailed(), Lost: hook.GetLost(),
		}
		if s.store.Shared() {
			status.Instance = hook.GetOwner()
		}
		if since := hook.GetFailingSince(); since != 0 {
			status.FailingTime = timestamppb.New(time.Unix(0, since))
		}
		all = append(all, status)
	}
	return all
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
