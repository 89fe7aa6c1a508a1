// Package ucp is a bearer that logs in to an SMSC by UCP/EMI.
//
//	ucp://4000:password@host:5000?zone=Europe/Amsterdam
//
// docs/reference/smsc-links.md lists the parameters. The package owns the dialogue; the
// frames and the connection belong to packages under modem/internal.
package ucp
