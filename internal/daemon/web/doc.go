// Package web is the operator's HTTP side of a gateway: Prometheus metrics,
// liveness, readiness and the pages. It reads the gateway through its API, acts
// through a gRPC client, and leaves listening and TLS to its caller.
package web
