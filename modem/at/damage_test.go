package at

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
)

// sample is a valid TPDU, with its sender or, for a report, its recipient.
type sample struct {
	tpdu    []byte
	address string
}

func publicSamples(t *testing.T) (samples []sample) {
	for line := range strings.Lines(string(testenv.Vectors(t, "pdus.jsonl"))) {
		var v struct{ Hex, Type, Address, Verdict string }
		if err := json.Unmarshal([]byte(line), &v); err != nil {
			t.Fatal(err)
		}
		if pdu := must(hex.DecodeString(v.Hex)); v.Verdict == "agreed" && v.Type != "submit" {
			samples = append(samples, sample{pdu[1+pdu[0]:], v.Address})
		}
	}
	return samples
}

func randomSamples(*testing.T) (samples []sample) {
	random := rand.New(rand.NewPCG(5, 6))
	for range testenv.Scale(30, 200) {
		address := []string{fmt.Sprint("+", 1e10+random.Int64N(1e12)), fmt.Sprint(1000 + random.IntN(1e5)), "Operator"}[random.IntN(3)]
		stamp := time.Unix(1.7e9+random.Int64N(1e8), 0).UTC()
		var t tpdu.TPDU = tpdu.Deliver{More: random.IntN(2) == 0, OA: address, SCTS: stamp, Part: bearertest.RandomPart(random)}
		if random.IntN(5) == 0 {
			t = tpdu.StatusReport{MR: byte(random.Uint32()), RA: address, SCTS: stamp, DT: stamp, ST: 0x46}
		}
		samples = append(samples, sample{must(t.Marshal()), address})
	}
	return samples
}

// damages returns a TPDU as it is, and then cut, padded and extended.
func damages(random *rand.Rand, whole []byte) [][]byte {
	all := [][]byte{whole, whole[:len(whole)-1]}
	for range testenv.Scale(2, 10) {
		noise := make([]byte, 1+random.IntN(40))
		for i := range noise {
			noise[i] = byte(random.Uint32())
		}
		all = append(all,
			whole[:1+random.IntN(len(whole)-1)],
			slices.Concat(whole, bytes.Repeat([]byte{[]byte{0, 0xFF}[random.IntN(2)]}, len(noise))),
			slices.Concat(whole, noise))
	}
	return all
}

// fate injects octets, and returns the one thing that became of them.
func (r *rig) fate(octets []byte) (fate any) {
	before := r.modem.Stats().Stored
	r.modem.Inject(octets)
	synctest.Wait()
	var fates []any
	r.locked(func() {
		for _, m := range r.inbound {
			if m.Fault == "" {
				m.Key = ""
			}
			fates = append(fates, m)
		}
		for _, report := range r.reports {
			fates = append(fates, report)
		}
		r.inbound, r.reports = nil, nil
		r.output.Reset()
	})
	if r.modem.Stats().Stored > before {
		fates = append(fates, "left in the modem")
	}
	if len(fates) != 1 {
		r.t.Fatalf("%X became %+v", octets, fates)
	}
	return fates[0]
}

func (r *rig) damage(s sample, random *rand.Rand) {
	var want any
	var dated bool
	for i, octets := range damages(random, s.tpdu) {
		got := r.fate(octets)
		m, isMessage := got.(modem.Inbound)
		report, _ := got.(modem.Report)
		switch {
		case i == 0:
			want, dated = got, !m.Time.IsZero() || !report.Submitted.IsZero()
			if m.From+report.To != s.address {
				r.t.Fatalf("%X became %+v, want it from %s", octets, got, s.address)
			}
		case reflect.DeepEqual(got, want):
		case len(octets) > len(s.tpdu) && dated:
			r.t.Fatalf("%X is whole, but became %+v", octets, got)
		case got == "left in the modem":
		case !isMessage || m.Fault == "" || m.From != "" || !bytes.Contains(m.Raw, octets):
			r.t.Fatalf("%X became %+v, want %+v", octets, got, want)
		}
	}
}

func TestDamagedPDUIsDeliveredRightLeftOrReported(t *testing.T) {
	for source, samples := range map[string]func(*testing.T) []sample{"public": publicSamples, "random": randomSamples} {
		for _, c := range []struct{ quirks, query string }{
			{"", ""}, {"padding", "direct"}, {"no-smsc-prefix,wrong-length", ""}, {"wrong-length,unknown-urc", ""}, {"nrf91,no-smsc-prefix", ""},
		} {
			t.Run(source+"/"+c.quirks, func(t *testing.T) {
				all, random := samples(t), rand.New(rand.NewPCG(7, 8))
				withRig(t, atmodem.Config{Quirks: must(atmodem.ParseQuirks(c.quirks)), Slots: 1000}, c.query, func(r *rig) {
					r.await(modem.Ready, "")
					for _, s := range all {
						r.damage(s, random)
					}
				})
			})
		}
	}
}

// The driver's test draws its cuts. This one tries every cut, with each SMSC
// address and each length that a modem may print.
func TestNoCutChangesAMessage(t *testing.T) {
	for _, s := range slices.Concat(randomSamples(t), publicSamples(t)) {
		want := must(tpdu.Decode(s.tpdu))
		for _, prefix := range []string{"", "00", "0791447700090000", "04812143F5"} {
			for n := 1; n <= len(s.tpdu); n++ {
				for _, length := range []int{0, n, len(s.tpdu)} {
					text := fmt.Sprintf("%s%X", prefix, s.tpdu[:n])
					got, _, err := decode(text, length)
					switch got := got.(type) {
					case *tpdu.Deliver:
						if !reflect.DeepEqual(got, want) {
							t.Errorf("%s with length %d is %+v", text, length, got)
						}
					case *tpdu.StatusReport:
						if whole, ok := want.(*tpdu.StatusReport); !ok || !reflect.DeepEqual(causes.Report(got), causes.Report(whole)) {
							t.Errorf("%s with length %d is %+v", text, length, got)
						}
					default:
						if err == nil || n == len(s.tpdu) {
							t.Errorf("%s with length %d is %+v, %v", text, length, got, err)
						}
					}
				}
			}
		}
	}
}
