// Package causes reads the codes that a mobile network gives a modem: why it
// refuses a message, and what became of one. It does no I/O.
package causes
