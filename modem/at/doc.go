// Package at is the bearer for a modem that takes the AT commands of 3GPP TS
// 27.005 in PDU mode, on a serial port or behind a serial server:
//
//	at:///dev/ttyUSB2?baud=115200
//	at://COM3
//	at+tcp://192.0.2.7:4001
//
// One goroutine owns the modem. It acts on the modem's indications, and deletes
// a message only after the Sink has it. docs/reference/at-driver.md lists the parameters.
package at
