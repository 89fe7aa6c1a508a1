package server

import (
	"context"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
)

type tokenNameKey struct{}

// WithTokenName returns the context of a call that was made with a token. The call's operations record the name.
func WithTokenName(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, tokenNameKey{}, name)
}

// updateAsCaller is update for a call that may make operations.
func updateAsCaller[R any](ctx context.Context, s *Server, fn func(*store.Tx) (*R, error)) (*R, error) {
	return update(s, asCaller(ctx, fn))
}

// asCaller makes fn's operations record the caller's token.
func asCaller[R any](ctx context.Context, fn func(*store.Tx) (*R, error)) func(*store.Tx) (*R, error) {
	name, _ := ctx.Value(tokenNameKey{}).(string)
	return func(tx *store.Tx) (*R, error) {
		tx.TokenName = name
		// Other calls share the transaction.
		defer func() { tx.TokenName = "" }()
		return fn(tx)
	}
}
