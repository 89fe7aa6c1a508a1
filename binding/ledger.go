package binding

import (
	"context"
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

var _ modem.Ledger = sink{}

func (s sink) Bookmark(ctx context.Context) (bookmark []byte, err error) {
	err = s.b.env.Store.View(ctx, func(tx *store.Tx) error {
		bookmark = slices.Clone(peer.History(tx, s.bearer.Name).GetBookmark())
		return nil
	})
	return bookmark, err
}

func (s sink) SetBookmark(_ context.Context, bookmark []byte) error {
	return s.b.env.Store.Update(func(tx *store.Tx) error {
		peer.EditHistory(tx, s.bearer.Name).Bookmark = slices.Clone(bookmark)
		return nil
	})
}

func (s sink) AwaitedReports(ctx context.Context) ([]modem.Awaited, error) {
	return allAwaited(ctx, s, outbox.AwaitedReports)
}

func (s sink) AwaitedAnswers(ctx context.Context) ([]modem.Awaited, error) {
	return allAwaited(ctx, s, outbox.AwaitedAnswers)
}

// allAwaited reads each page in a transaction of its own, so that a long list holds up nothing.
func allAwaited[K comparable](ctx context.Context, s sink, page func(*store.Tx, string, K) ([]modem.Awaited, K)) ([]modem.Awaited, error) {
	var all []modem.Awaited
	var end, after K
	for {
		var found []modem.Awaited
		var next K
		err := s.b.env.Store.View(ctx, func(tx *store.Tx) error {
			found, next = page(tx, s.bearer.Name, after)
			return nil
		})
		if err != nil || next == end {
			return all, err
		}
		all = append(all, found...)
		after = next
	}
}

func (s sink) Recover(ctx context.Context, in modem.Inbound, age time.Duration) (isNew bool, err error) {
	var seen bool
	err = s.b.env.Store.View(ctx, func(tx *store.Tx) error {
		seen = tx.Messages.Seen(inbox.Key(s.bearer, in))
		return nil
	})
	if err != nil || seen {
		return false, err
	}
	if age >= s.b.env.Settings.Load().Retention {
		// It may have taken effect, and its record may have been removed since.
		s.b.env.Log.Warn("a fetched SMS is older than retention, and is left out in case it has arrived before",
			"bearer", s.bearer.Name, "from", store.Text(in.From), "id", store.Text(in.Key), "age", age.Round(time.Second))
		return false, nil
	}
	return true, s.Receive(ctx, in)
}
