package rig

import (
	"os"
	"syscall"
	"testing"
)

// storeDir returns a temporary directory, in memory if there is room. A test in
// virtual time would otherwise spend most of its real time waiting for disk syncs.
func storeDir(t testing.TB) string {
	const memory, room = "/dev/shm", 1 << 30
	var fs syscall.Statfs_t
	err := syscall.Statfs(memory, &fs)
	if err != nil || fs.Bavail*uint64(fs.Bsize) < room {
		return t.TempDir()
	}
	dir, err := os.MkdirTemp(memory, "lwm2m-sms-rig")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
