package modemmanager

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/godbus/dbus/v5"
)

// service is ModemManager. One send at a time may run beside the other calls.
type service interface {
	// modems connects if it must, and returns the modems that there are now.
	modems(ctx context.Context) ([]device, error)
	// list returns a modem's messages. Its load changes whenever ModemManager
	// has read the modem's store anew.
	list(ctx context.Context, at address) (paths []dbus.ObjectPath, load int, err error)
	read(ctx context.Context, at address, path dbus.ObjectPath) (message, error)
	remove(ctx context.Context, at address, path dbus.ObjectPath) error
	create(ctx context.Context, at address, properties map[string]any) (dbus.ObjectPath, error)
	send(ctx context.Context, at address, path dbus.ObjectPath) error
	enable(ctx context.Context, at address, on bool) error
	// changed is ready when there may be something new to see.
	changed() <-chan struct{}
	close()
}

// address names a modem in one run of ModemManager. Each run counts its paths
// from 0, so a call by the well-known name could delete another run's message.
type address struct {
	conn  *dbus.Conn
	owner string
	modem dbus.ObjectPath
}

const (
	serviceName = "org.freedesktop.ModemManager1"
	rootPath    = "/org/freedesktop/ModemManager1"
)

// errorName returns the name of a D-Bus error after its "Error.", such as
// "Core.NotFound". It is empty for any other error.
func errorName(err error) string {
	e, _ := errors.AsType[dbus.Error](err)
	_, name, _ := strings.Cut(e.Name, ".Error.")
	return name
}

// denied reports whether polkit or the bus's own policy has refused a call.
func denied(err error) bool {
	name := errorName(err)
	return name == "Core.Unauthorized" || name == "AccessDenied"
}

// absent reports whether a call found no object to act on.
func absent(err error) bool {
	switch errorName(err) {
	case "Core.NotFound", "UnknownObject", "UnknownMethod", "ServiceUnknown", "NameHasNoOwner":
		return true
	}
	return false
}

// needs adds the remedy to the refusal of a call that needs a polkit action.
func needs(action string, err error) error {
	if denied(err) {
		return fmt.Errorf("%w; allow this user the polkit action %s.%s, as in docs/how-to/use-modemmanager.md", err, serviceName, action)
	}
	return err
}
