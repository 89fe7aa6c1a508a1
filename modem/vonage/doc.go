// Package vonage is the bearer for Vonage's SMS API. docs/how-to/connect-a-provider.md
// describes its URL.
package vonage
