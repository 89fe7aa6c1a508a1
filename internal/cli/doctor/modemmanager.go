package doctor

import (
	"os"
	"path/filepath"
	"strings"
)

const useModemManager = "use --bearer modemmanager://, or hide the modem from ModemManager; see docs/how-to/use-modemmanager.md"

// modemManagers returns the folders of ModemManager's processes under /proc.
func (s system) modemManagers() (folders []string) {
	names, _ := filepath.Glob(filepath.Join(s.proc, "[0-9]*", "comm"))
	for _, file := range names {
		if name, err := os.ReadFile(file); err == nil && strings.TrimSpace(string(name)) == "ModemManager" {
			folders = append(folders, filepath.Dir(file))
		}
	}
	return folders
}

// heldByModemManager reports whether ModemManager has a port open. Only root can see that.
func (s system) heldByModemManager(port string) bool {
	device, err := filepath.EvalSymlinks(port)
	if err != nil {
		return false
	}
	for _, folder := range s.modemManagers() {
		descriptors, _ := filepath.Glob(filepath.Join(folder, "fd", "*"))
		for _, descriptor := range descriptors {
			if file, err := os.Readlink(descriptor); err == nil && file == device {
				return true
			}
		}
	}
	return false
}
