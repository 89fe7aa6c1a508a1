// Package devicefile reads lists of devices in CSV, YAML and .xlsx workbooks,
// and writes them in CSV and YAML.
//
// All formats, and the flags of "lwm2m-sms devices add", go through one table
// of fields. No error or note holds a value that could be a key or a PIN.
package devicefile
