// Package freeport reserves loopback ports for programs that are told where to listen.
//
// A port that the system chose, and that was closed again, may go to the next program
// that asks for any. So these ports lie below the ones that systems choose from.
package freeport

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"syscall"
)

const (
	lowest = 22000 // above the bridge's default ports
	// count is how many there are. A listener on the port that lies this much
	// higher tells other processes that a port is reserved.
	count = 5000
	tries = 100
)

// Reserve returns the first of n consecutive ports that are free for TCP and UDP.
// No other caller, in any process, gets one of them until release is called.
func Reserve(n int) (first int, release func(), err error) {
	for range tries {
		first = lowest + rand.IntN(count-n+1)
		if release, err = reserveAt(first, n); err == nil {
			return first, release, nil
		}
	}
	return 0, nil, fmt.Errorf("finding a free port: %w", err)
}

func reserveAt(first, n int) (release func(), err error) {
	var marks []io.Closer
	release = func() {
		for _, mark := range marks {
			_ = mark.Close()
		}
	}
	for port := first; port < first+n; port++ {
		mark, err := net.Listen("tcp", Address(port+count))
		if err == nil {
			marks = append(marks, mark)
			err = probe(Address(port))
		}
		if err != nil {
			release()
			return nil, err
		}
	}
	return release, nil
}

func probe(address string) error {
	// A child that was started just now would hold the port for a moment after it is closed.
	// On other systems the package net takes this lock itself, so it must not be held.
	if runtime.GOOS == "linux" {
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	_ = tcp.Close()
	udp, err := net.ListenPacket("udp", address)
	if err != nil {
		return err
	}
	return udp.Close()
}

// Address returns a port's address on loopback.
func Address(port int) string { return fmt.Sprint("127.0.0.1:", port) }
