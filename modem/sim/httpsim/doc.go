// Package httpsim puts the HTTP interface of Kannel, Vonage, Twilio, 1NCE or
// emnify in front of a simulated network. It calls the bearer's webhooks as the
// provider does, and repeats each call until it succeeds.
package httpsim
