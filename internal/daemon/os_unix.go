//go:build unix

package daemon

import (
	"context"
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const errRefused = syscall.ECONNREFUSED

// dataLimit returns the bytes that ulimit -d allows the process, or 0 if it sets no limit that matters.
func dataLimit() int64 {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_DATA, &limit) != nil || limit.Cur > 1<<40 {
		return 0
	}
	return int64(limit.Cur)
}

func isPrivate(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Getuid() && info.Mode().Perm()&0o022 == 0
}

// awaitHostEnd returns true when the host has ended, and false when ctx has.
// go-plugin gives no sign of it: standard input is the host's own.
func awaitHostEnd(ctx context.Context, parent int) bool {
	tick := time.NewTicker(200 * time.Millisecond)
	defer tick.Stop()
	for os.Getppid() == parent && !outputsAbandoned() {
		select {
		case <-ctx.Done():
			return false
		case <-tick.C:
		}
	}
	return true
}

// outputsAbandoned reports whether both standard output and standard error have
// lost their reader. That shows the end of a host which launched us through a
// script, or which died before we could note our parent.
func outputsAbandoned() bool {
	outputs := []unix.PollFd{{Fd: 1}, {Fd: 2}}
	n, err := unix.Poll(outputs, 0)
	const broken = unix.POLLERR | unix.POLLHUP
	return err == nil && n == 2 && outputs[0].Revents&broken != 0 && outputs[1].Revents&broken != 0
}
