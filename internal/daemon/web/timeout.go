package web

import (
	"context"
	"fmt"
	"time"
)

// storeTimeout bounds a request's wait for the store. It is half of Prometheus's
// default scrape_timeout, so that store_up 0 reaches the scraper.
const storeTimeout = 5 * time.Second

// ask calls a method of the Gateway, and returns when ctx ends at the latest. The store
// heeds a context only until a query has begun, and a database that has gone silent
// holds that query for a minute or more. A late call is left to end by itself.
func ask[Q, R any](ctx context.Context, method func(context.Context, Q) (*R, error), request Q) (*R, error) {
	var response *R
	done := make(chan error, 1)
	go func() {
		var err error
		response, err = method(ctx, request)
		done <- err
	}()
	select {
	case err := <-done:
		return response, err
	case <-ctx.Done():
		return nil, fmt.Errorf("the store has not answered within %v", storeTimeout)
	}
}
