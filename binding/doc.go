// Package binding carries operations over SMS: CoAP's exchanges with block-wise
// transfer and observe, triggers, pfod and plain SMS. It puts together the parts
// under internal/engine, which own the outbox, the inbox, an operation's life
// cycle and the security modes.
//
// All of its state is in the store, and each step is a function of one
// transaction. It decides how an operation is carried out; package lwm2m, behind
// the Upper interface, decides when.
//
// ParseURI, URI and PacketProfile are for anyone. The other names are exported for
// the program's own packages, and are not a stable API. Hosts use package plugin.
package binding
