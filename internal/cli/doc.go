// Package cli is the command line. Its client commands use only the public API.
//
// A result goes to standard output, and progress and errors to standard error.
// Text that a device may have chosen reaches a terminal only through printf,
// table and printJSON, which escape it.
package cli

//go:generate go test -vet=off -run ^TestReferenceIsCurrent$ . -update
