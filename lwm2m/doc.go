// Package lwm2m decides when an operation runs, and on which transport. It owns
// devices, their registrations and presence, their queues, the leases of
// operations to a host, and triggers.
//
// It imports binding, which carries operations over SMS.
//
// SMSAddress is for anyone. The other names are exported for the program's own
// packages, and are not a stable API. Hosts use package plugin.
package lwm2m
