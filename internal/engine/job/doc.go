// Package job runs one operation for each of many devices. It owns a job's list
// of devices, its pace, its counts and its results.
//
// A job stores only the names of its devices. A device's operation is made when
// its turn comes, in the transaction that records the turn, so a crash neither
// repeats nor skips a device. The result is copied when the operation ends.
//
// Of the engine it imports nothing: the layer above makes the operations.
package job
