package protection

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// This file is what the security modes share.

const (
	// A handshake must answer its first message, which anyone can forge or
	// replay. Such answers are limited, so that a flood leaves most of a
	// number's budget to its real traffic.
	unprovenBurst    = 8
	unprovenInterval = time.Hour

	// lostAfter is the number of unanswered tries from which a device is taken
	// to have lost its session. One is more likely a lost SMS.
	lostAfter = 2
)

// fingerprint names the state that belongs to keys, without giving them away.
func fingerprint(mode string, keys ...[]byte) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "lwm2m-sms %s %x", mode, keys))
	return mode + " " + hex.EncodeToString(sum[:16])
}

// association returns a mode's record, and decodes its state if one is given.
func association(p *peer.Peer, key string, state any) *record.Association {
	a := p.Tx.Associations.Get(key)
	if a == nil {
		a = &record.Association{Key: key, Number: p.Number}
	}
	if state != nil {
		decodeState(a.State, state)
	}
	return a
}

// sentCount returns a record's counter of what is sent. After a restore it is beyond any that may have been used.
func sentCount(p *peer.Peer, a *record.Association) uint64 {
	return max(a.Sent, p.Tx.Meta().CounterFloor)
}

// keep saves a mode's record, with its state if one is given.
func keep(p *peer.Peer, a *record.Association, state any) {
	a.Number = p.Number
	if state != nil {
		a.State = encodeState(state)
	}
	p.Tx.Associations.Put(a)
}

// The two panic, which undoes the transaction: to go on with a blank state
// could repeat a nonce.

func encodeState(state any) []byte {
	data, err := cbor.Marshal(state)
	if err != nil {
		panic(err)
	}
	return data
}

func decodeState(data []byte, state any) {
	if len(data) == 0 {
		return
	}
	if err := cbor.Unmarshal(data, state); err != nil {
		panic(err)
	}
}

// allowUnproven takes one answer to an unproven message from the allowance.
func allowUnproven(p *peer.Peer, a *record.Association) error {
	next := max(a.Allowance, p.Tx.After(-unprovenBurst*unprovenInterval)) + int64(unprovenInterval)
	if !p.Tx.Passed(next) {
		return fmt.Errorf("too many handshakes were begun and not completed; none is answered until %s", p.Tx.FormatTime(next))
	}
	a.Allowance = next
	return nil
}

// replayed adds the likely cause to a replay's error if another number has the same keys.
func replayed(p *peer.Peer, a *record.Association, err error) error {
	if a.Number != p.Number {
		return fmt.Errorf("%w; its keys were last used by %s, and each device needs its own", err, a.Number)
	}
	return err
}

// filler returns bytes that are as long as any ciphertext in every encoding.
func filler(n int) []byte { return bytes.Repeat([]byte{0x88}, n) }
