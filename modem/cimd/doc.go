// Package cimd is a bearer that logs in to an SMSC by Nokia's CIMD2.
//
//	cimd://user:password@host:9971?source=4000
//
// docs/reference/smsc-links.md lists the parameters. The package owns the dialogue; the
// packets and the connection belong to packages under modem/internal.
package cimd
