package daemon

import (
	"context"
	"errors"
	"io/fs"

	"golang.org/x/sys/windows"
)

const errRefused = windows.WSAECONNREFUSED

// dataLimit returns 0, for no limit: Windows has no ulimit.
func dataLimit() int64 { return 0 }

// isPrivate holds for all under a user's profile, where the default socket is.
func isPrivate(fs.FileInfo) bool { return true }

// awaitHostEnd returns true when the host has ended, and false when ctx has or
// the host cannot be watched.
func awaitHostEnd(ctx context.Context, parent int) bool {
	host, err := windows.OpenProcess(windows.SYNCHRONIZE, false, uint32(parent))
	if err != nil {
		return errors.Is(err, windows.ERROR_INVALID_PARAMETER) // there is no such process
	}
	defer windows.CloseHandle(host) //nolint:errcheck // nothing is left to do about it
	for ctx.Err() == nil {
		if event, err := windows.WaitForSingleObject(host, 200); event != uint32(windows.WAIT_TIMEOUT) {
			return err == nil
		}
	}
	return false
}
