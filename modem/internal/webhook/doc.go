// Package webhook holds what the HTTP bearers share: requests that are never
// replayed, the listener for the provider's calls, the link's state, the
// providers' signatures, and the fetching of what the webhook has missed.
package webhook
