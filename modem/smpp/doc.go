// Package smpp is a bearer that binds to an SMSC by SMPP 3.4, as an ESME.
//
//	smpp://user:password@host:2775?source=4000
//	smpps://user:password@host:3550?source=4000
//
// docs/reference/smsc-links.md lists the parameters. The package owns the dialogue; the PDUs
// and the connection belong to packages under modem/internal.
package smpp
