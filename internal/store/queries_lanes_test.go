package store

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestLanesAgreeWithAModel(t *testing.T) { testLanesAgreeWithAModel(t, file(t)) }

// testLanesAgreeWithAModel moves messages at random, and holds each look-up against a plain
// list, whether the changes have been written or not.
func testLanesAgreeWithAModel(t *testing.T, location string) {
	type place struct {
		lane string
		bulk bool
	}
	s, random := open(t, location, ""), rand.New(rand.NewPCG(5, 6))
	model := make([]place, 30)
	inModel := func(lane string) (ids []int64) {
		for _, bulk := range []bool{false, true} {
			for id, p := range model {
				if p == (place{lane, bulk}) {
					ids = append(ids, int64(id))
				}
			}
		}
		return ids
	}
	for range 150 {
		must(t, s.Update(func(tx *Tx) error {
			if random.IntN(5) == 0 {
				tx.Messages.forget()
			}
			for range 20 {
				id, lane := 1+random.Int64N(29), []string{"a", "b"}[random.IntN(2)]
				m := tx.Messages.Get(id)
				if m == nil {
					m = &record.Message{Api: &pb.SmsRecord{Id: id}}
				}
				switch random.IntN(6) {
				case 0, 1:
					m.Stage, m.Lane, m.Bulk = record.Stage_STAGE_READY, lane, random.IntN(2) == 0
					tx.Messages.Put(m)
					model[id] = place{lane, m.Bulk}
				case 2:
					m.Stage = record.Stage_STAGE_SENDING
					tx.Messages.Put(m)
					model[id] = place{}
				case 3:
					tx.Messages.Delete(m)
					model[id] = place{}
				default:
					limit, want := 1+random.IntN(6), inModel(lane)
					var got []int64
					for _, m := range tx.Messages.Ready(lane, limit) {
						got = append(got, m.Api.Id)
					}
					lanes := tx.Messages.Lanes()
					if !slices.Equal(got, want[:min(limit, len(want))]) || len(want) > 0 && !slices.Contains(lanes, lane) {
						return fmt.Errorf("the lanes are %v, and the first %d of %s are %v; it has %v", lanes, limit, lane, got, want)
					}
				}
			}
			return nil
		}))
	}
}
