package cli

import (
	"fmt"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// filterFlags select devices. A device must meet all that are given.
type filterFlags struct {
	Prefix string   `placeholder:"TEXT" help:"Only devices whose endpoint name starts with this text. A text that starts with + selects by number."`
	Label  []string `placeholder:"KEY=VALUE" sep:"none" help:"Only devices with this label. Repeat it to ask for several."`
	Health []string `placeholder:"HEALTH" help:"Only devices with this health: never-heard, well, absent or failing. Separate several with commas."`
	Search string   `placeholder:"TEXT" help:"Only devices with this text in their name, number, ICCID, IMSI, IMEI or a label, in any case."`
}

// filter returns what the flags select, or nil if none is given.
func (f *filterFlags) filter() (*pb.DeviceFilter, error) {
	if f.Prefix == "" && strings.TrimSpace(f.Search) == "" && len(f.Label)+len(f.Health) == 0 {
		return nil, nil
	}
	labels, err := inventory.ParseLabels(f.Label)
	if err != nil {
		return nil, fmt.Errorf("--label: %w", err)
	}
	filter := &pb.DeviceFilter{Prefix: f.Prefix, Search: f.Search, Labels: labels}
	for _, word := range f.Health {
		health := pb.Health_value["HEALTH_"+strings.ToUpper(strings.ReplaceAll(word, "-", "_"))]
		if health == 0 {
			return nil, usagef("--health %q is none of never-heard, well, absent and failing", word)
		}
		filter.Health = append(filter.Health, pb.Health(health))
	}
	return filter, inventory.CheckFilter(filter)
}
