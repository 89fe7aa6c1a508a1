package rig

import (
	"bytes"
	"fmt"
	"slices"
	"sync"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/oscore"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

// Nonces watches the network for OSCORE's Partial IVs (RFC 8613 §6.1).
type Nonces struct {
	mu      sync.Mutex
	first   map[string][]byte
	repeats []string
}

// Note takes a message that the gateway sends. A copy of an earlier one, byte for byte, is no repeat of its nonce.
func (n *Nonces) Note(m sim.Message) {
	for _, c := range coapsms.Candidates(m.Part) {
		coap, err := coapmsg.Parse(c.Data)
		if err != nil {
			continue
		}
		option, _ := coap.Options.GetBytes(oscore.Option)
		if len(option) > 0 && option[0]&7 > 0 {
			n.add(fmt.Sprintf("%x", option[1:1+option[0]&7]), coap.Payload)
		}
		return
	}
}

func (n *Nonces) add(nonce string, ciphertext []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.first == nil {
		n.first = map[string][]byte{}
	}
	if first, used := n.first[nonce]; !used {
		n.first[nonce] = bytes.Clone(ciphertext)
	} else if !bytes.Equal(first, ciphertext) {
		n.repeats = append(n.repeats, nonce)
	}
}

// Count returns how many were used, and those that were used again. It takes all devices to share one key.
func (n *Nonces) Count() (used int, repeats []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.first), slices.Clone(n.repeats)
}
