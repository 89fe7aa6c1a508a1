package store

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestIndexesAgreeWithAModel(t *testing.T) { testIndexesAgreeWithAModel(t, file(t)) }

// testIndexesAgreeWithAModel changes operations at random, and holds each look-up against
// a plain map. On a shared store three instances take turns, each with its own cache.
func testIndexesAgreeWithAModel(t *testing.T, location string) {
	type columns struct{ queue, token string }
	instances, random := []*Store{open(t, location, "")}, rand.New(rand.NewPCG(3, 4))
	if IsPostgres(location) {
		instances = append(instances, open(t, location, ""), open(t, location, ""))
	}
	value := func() string { return []string{"", "a", "b", "c"}[random.IntN(4)] }
	committed, undo := map[int64]columns{}, errors.New("undo")
	ids := func(ops []*record.Operation) (found []int64) {
		for _, op := range ops {
			found = append(found, op.Api.Id)
		}
		return found
	}
	for range 200 {
		model, ahead := maps.Clone(committed), value()
		want := func(matches func(columns) bool) (found []int64) {
			for id, c := range model {
				if matches(c) {
					found = append(found, id)
				}
			}
			slices.Sort(found)
			return found
		}
		lookups := func(tx *Tx) {
			tx.Operations.Head(ahead)
			tx.Operations.ByToken([]byte(ahead))
		}
		err := instances[random.IntN(len(instances))].UpdateAfter(lookups, func(tx *Tx) error {
			for range 12 {
				id, v := 1+random.Int64N(40), value()
				switch random.IntN(9) {
				case 0, 1, 2:
					op := tx.Operations.Get(id)
					if op == nil {
						op = &record.Operation{Api: &pb.Operation{Id: id}}
					}
					op.Queue, op.Request = v, &record.Request{Token: []byte(value())}
					tx.Operations.Put(op)
					model[id] = columns{v, string(op.Request.Token)}
				case 3:
					if model[id].queue == "" { // as an ended operation is removed, unread
						tx.Operations.Delete(&record.Operation{Api: &pb.Operation{Id: id}})
						delete(model, id)
					}
				case 4:
					tx.Prefetch(func() {
						tx.Operations.Head(v)
						tx.Operations.ByToken([]byte(v))
						tx.Operations.Get(id)
					})
				case 5:
					if id < 8 {
						tx.Operations.flush()
					}
					if id < 4 {
						tx.Operations.forget()
					}
				default:
					inQueue := want(func(c columns) bool { return v != "" && c.queue == v })
					byToken := want(func(c columns) bool { return v != "" && c.token == v })
					slices.Reverse(byToken)
					got := fmt.Sprint(tx.Operations.QueueLength(v), tx.Operations.Head(v).GetApi().GetId(), ids(tx.Operations.InQueue(v)), ids(tx.Operations.ByToken([]byte(v))))
					if want := fmt.Sprint(len(inQueue), append(inQueue, 0)[0], inQueue, byToken); got != want {
						return fmt.Errorf("for %q got %s, want %s", v, got, want)
					}
				}
			}
			if random.IntN(20) == 0 {
				return undo
			}
			return nil
		})
		if !errors.Is(err, undo) {
			must(t, err)
			committed = model
		}
	}
}
