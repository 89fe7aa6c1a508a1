package testenv

import (
	"bytes"
	"context"
	"net"
)

// DialPatientPostgres connects a store to a Postgres that never ends a transaction for being idle.
// A store asks for that end after half its lease, so with a short lease any call fails if the test stalls.
func DialPatientPostgres(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return patientConn{conn}, nil
}

type patientConn struct{ net.Conn }

// Write gives the setting a name of the same length that the server takes and ignores.
func (c patientConn) Write(p []byte) (int, error) {
	return c.Conn.Write(bytes.Replace(p, []byte("SET idle_in_transaction_"), []byte("SET test.in_transaction_"), 1))
}
