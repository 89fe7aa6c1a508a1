// Package upgrade holds only tests. They open the stores that a release left
// behind in a crash, and finish the work in them with today's code.
//
// Each folder of testdata is one such store, with what the devices and the
// network knew at the crash. A folder is never written again. At the release
// of a new format, .ci/renew-snapshots adds its folders.
//
// The tests assert how work ends, not when or after how many tries.
package upgrade
