package freeport

import (
	"net"
	"testing"
)

func TestReservedOrUsedPortGoesToNobodyElse(t *testing.T) {
	first, release, err := Reserve(3)
	if err != nil {
		t.Fatal(err)
	}
	refused := func(why string, port int) {
		t.Helper()
		if release, err := reserveAt(port, 1); err == nil {
			release()
			t.Errorf("the port %d was given out, though it is %s", port, why)
		}
	}
	for port := first; port < first+3; port++ {
		refused("reserved", port)
	}
	tcp, err := net.Listen("tcp", Address(first))
	if err != nil {
		t.Fatal(err)
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", Address(first+1))
	if err != nil {
		t.Fatal(err)
	}
	defer udp.Close()
	release()
	refused("used for TCP", first)
	refused("used for UDP", first+1)
}
