//go:build linux

package main

import (
	"bytes"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// relay stands between the gateways and PostgreSQL. It delays what they send, and counts their round trips.
type relay struct {
	listener   net.Listener
	latency    atomic.Int64
	roundTrips atomic.Int64
	stop       context.CancelFunc
	tasks      sync.WaitGroup
}

func newRelay(server string) (*relay, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &relay{listener: l, stop: stop}
	r.tasks.Go(func() {
		for client, err := l.Accept(); err == nil; client, err = l.Accept() {
			r.tasks.Go(func() { r.serve(ctx, client, server) })
		}
	})
	return r, nil
}

func (r *relay) close() {
	_ = r.listener.Close()
	r.stop()
	r.tasks.Wait()
}

func (r *relay) serve(ctx context.Context, client net.Conn, address string) {
	defer client.Close()
	server, err := net.Dial("tcp", address)
	if err != nil {
		return // the gateway reports it
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	// A round trip begins whenever the client speaks after the server has.
	var answered atomic.Bool
	requests := make(chan delivery, 1024)
	r.tasks.Go(func() {
		defer close(requests)
		eachRead(client, func(data []byte) {
			if answered.Swap(false) {
				r.roundTrips.Add(1)
			}
			requests <- delivery{time.Now().Add(time.Duration(r.latency.Load())), bytes.Clone(data)}
		})
	})
	r.tasks.Go(func() {
		defer server.Close()
		for request := range requests {
			time.Sleep(time.Until(request.due))
			_, _ = server.Write(request.frame) // the reader sees a broken link too
		}
	})
	eachRead(server, func(data []byte) {
		answered.Store(true)
		_, _ = client.Write(data)
	})
}

func eachRead(conn net.Conn, take func([]byte)) {
	buffer := make([]byte, 1<<17)
	for n, err := conn.Read(buffer); err == nil; n, err = conn.Read(buffer) {
		take(buffer[:n])
	}
}
