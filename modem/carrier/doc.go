// Package carrier is the bearer for the SMS APIs of the IoT carriers 1NCE and
// emnify. They address a SIM by an id of their own, so the bearer keeps a
// directory of the account's numbers. docs/how-to/connect-a-carrier.md describes its URL.
package carrier
