// Package twilio is the bearer for Twilio's Messages API, which carries text
// only. docs/how-to/connect-a-provider.md describes its URL.
package twilio
