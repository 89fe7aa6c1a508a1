// Package modemmanager is the bearer for a modem that ModemManager drives:
//
//	modemmanager://
//	modemmanager://?imei=001010000000001
//
// ModemManager splits and joins long messages itself, and passes no user data
// header in either direction. One goroutine follows its list of messages, and
// deletes a message only after the Sink has it. The modem's data connection is
// left alone. docs/how-to/use-modemmanager.md lists the parameters.
package modemmanager
