package web

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// readyFor is how long a verdict stands. Anyone may ask for one, and each costs a write.
const readyFor = time.Second

const storeFault = "the store cannot be written"

// readiness answers /readyz. Its words name no path, number or address.
type readiness struct {
	gateway Gateway

	mu     sync.Mutex
	until  time.Time
	faults []string
}

func (r *readiness) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if faults := r.check(req.Context()); len(faults) > 0 {
		http.Error(w, "not ready: "+strings.Join(faults, "; "), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

func (r *readiness) check(ctx context.Context) []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Now().Before(r.until) {
		return r.faults
	}
	// The verdict is shared, so a caller who hangs up must not spoil it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	r.faults = []string{storeFault}
	if status, err := ask(ctx, r.statusAfterWrite, &pb.GetStatusRequest{}); err == nil {
		r.faults = faults(status)
	}
	r.until = time.Now().Add(readyFor)
	return r.faults
}

func (r *readiness) statusAfterWrite(ctx context.Context, req *pb.GetStatusRequest) (*pb.GetStatusResponse, error) {
	if err := r.gateway.ProbeStore(ctx); err != nil {
		return nil, err
	}
	return r.gateway.GetStatus(ctx, req)
}

// faults returns why a gateway cannot take work.
func faults(s *pb.GetStatusResponse) (list []string) {
	if s.StoreError != "" {
		list = append(list, storeFault)
	}
	if s.TimerError != "" {
		list = append(list, "the timers cannot run")
	}
	if !slices.ContainsFunc(s.Bearers, (*pb.BearerStatus).GetReady) {
		list = append(list, "no bearer is ready")
	}
	if s.Draining {
		list = append(list, "draining")
	}
	return list
}
