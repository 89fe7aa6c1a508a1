package at

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"

	"go.bug.st/serial"
)

func (c config) dial(ctx context.Context) (io.ReadWriteCloser, error) {
	if c.tcp {
		conn, err := (&net.Dialer{Timeout: c.timeout}).DialContext(ctx, "tcp", c.address)
		if err != nil {
			return nil, fmt.Errorf("cannot reach the serial server: %w", err)
		}
		return conn, nil
	}
	// The lock comes first: opening changes the line settings of the port's owner.
	file, err := lock(c.address)
	if err != nil {
		return nil, explain(c.address, err)
	}
	port, err := serial.Open(c.address, &serial.Mode{BaudRate: c.baud})
	if err != nil {
		_ = file.Close() // it may be nil
		return nil, explain(c.address, err)
	}
	// On Unix the library's Read panics with a descriptor above 1023, and its Write
	// can be short, and outlasts Close. So it only sets the line up, unless the file
	// is one that Go cannot poll.
	if file.SetDeadline(time.Time{}) == nil {
		return lockedPort{file, port, file}, nil
	}
	return lockedPort{port, port, file}, nil
}

type lockedPort struct {
	io.ReadWriter
	port serial.Port
	file *os.File
}

func (p lockedPort) Close() error {
	defer p.file.Close()
	return p.port.Close()
}

// absentError is the name of a port that does not exist.
type absentError string

func (name absentError) Error() string {
	return string(name) + " does not exist; is the modem plugged in? `lwm2m-sms doctor` lists the ports"
}

func (absentError) Unwrap() error { return fs.ErrNotExist }

func explain(name string, err error) error {
	is := func(code serial.PortErrorCode) bool {
		e, ok := errors.AsType[*serial.PortError](err)
		return ok && e.Code() == code
	}
	switch {
	case errors.Is(err, fs.ErrNotExist) || is(serial.PortNotFound):
		return absentError(name)
	case errors.Is(err, fs.ErrPermission) || is(serial.PermissionDenied):
		return fmt.Errorf("%s: permission denied; add this user to the port's group (often dialout) and log in again", name)
	case errors.Is(err, syscall.EBUSY) || errors.Is(err, syscall.EWOULDBLOCK) || is(serial.PortBusy):
		return fmt.Errorf("%s is in use by another process; if that is ModemManager, use the bearer modemmanager:// or see docs/how-to/connect-a-modem.md", name)
	case is(serial.InvalidSerialPort):
		return fmt.Errorf("%s is not a serial port, or refuses this baud rate: %w", name, err)
	}
	return fmt.Errorf("%s: %w", name, err)
}
