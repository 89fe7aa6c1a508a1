// Package kannel is the bearer for the sendsms interface of a Kannel gateway.
// docs/how-to/connect-a-provider.md describes its URL, and the configuration of Kannel.
package kannel
