package devicefile

import (
	"fmt"
	"io"
	"strings"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// File is a list of devices.
type File struct {
	Devices []*pb.Device
	// Lines holds the line at which each device starts.
	Lines []int
	// Ignored holds the notes.
	Ignored []string
}

// Parse reads the text of a file. It returns all devices, or an error that joins the faults.
func Parse(name, text string) (*File, error) {
	r := &Reader{name: name, source: &source{content: io.NewSectionReader(strings.NewReader(text), 0, int64(len(text)))}}
	f, lineOf := &File{}, map[string]int{}
	for e, err := range r.Devices() {
		if err != nil {
			return nil, err
		}
		if first, ok := lineOf[e.Device.Endpoint]; ok {
			return nil, r.At(e.Line, fmt.Errorf("the endpoint %q is already at line %d", e.Device.Endpoint, first))
		}
		lineOf[e.Device.Endpoint] = e.Line
		f.Devices, f.Lines = append(f.Devices, e.Device), append(f.Lines, e.Line)
	}
	f.Ignored = r.Notes()
	return f, nil
}
