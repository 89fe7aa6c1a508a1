//go:build linux

package main

import (
	"bufio"
	"encoding/binary"
	"net"
	"time"
)

// This file lets the sink stand for devices that answer every request.

// batteryLevel is what each device answers.
const batteryLevel = "87"

// delivery is bytes that wait for their time to be written.
type delivery struct {
	due   time.Time
	frame []byte
}

// answerAfter makes the sink report each SMS delivered after a delay, and
// answer it after as long again. It is called before any gateway connects.
func (s *sink) answerAfter(delay time.Duration) { s.delay.Store(&delay) }

// deliver writes the frames of a channel, each at its time. A frame is never cut by another writer's.
func deliver(conn net.Conn, waiting <-chan delivery) {
	out := bufio.NewWriterSize(conn, 1<<16)
	for d := range waiting {
		if wait := time.Until(d.due); wait > 0 {
			_ = out.Flush() // the reader sees a broken link too
			time.Sleep(wait)
		}
		if out.Available() < len(d.frame) {
			_ = out.Flush()
		}
		_, _ = out.Write(d.frame)
		if len(waiting) == 0 {
			_ = out.Flush()
		}
	}
}

// receiptFrame says that the SMS with an id was delivered (SMPP 3.4 appendix B).
func receiptFrame(sequence uint32, from, id string) []byte {
	const esmReceipt = 0x04
	return deliverFrame(sequence, from, esmReceipt, 0, []byte("id:"+id+" sub:001 dlvrd:001 stat:DELIVRD err:000"))
}

// answerFrame holds a piggybacked 2.05 with the request's message id and token (RFC 7252 §3).
func answerFrame(sequence uint32, from string, request []byte) []byte {
	const acknowledgement, content, eightBit = 0x60, 0x45, 4
	tokenLength := request[0] & 0x0F
	answer := append([]byte{acknowledgement | tokenLength, content}, request[2:4+tokenLength]...)
	return deliverFrame(sequence, from, 0, eightBit, append(answer, "\xFF"+batteryLevel...))
}

// deliverFrame returns a deliver_sm from an international number (SMPP 3.4 §4.6.1).
func deliverFrame(sequence uint32, from string, esmClass, dataCoding byte, data []byte) []byte {
	frame := make([]byte, 16, 128)
	frame = append(frame, "\x00\x01\x01"+from+"\x00\x00\x004000\x00"...)
	frame = append(frame, esmClass, 0, 0, 0, 0, 0, 0, dataCoding, 0, byte(len(data)))
	frame = append(frame, data...)
	binary.BigEndian.PutUint32(frame, uint32(len(frame)))
	binary.BigEndian.PutUint32(frame[4:], deliverSM)
	binary.BigEndian.PutUint32(frame[12:], sequence)
	return frame
}
