package route

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

// Description is a bearer as other instances see it. They exchange it as JSON,
// so a field keeps its name.
type Description struct {
	Name, Kind, Sender string
	Prefixes           []string
	Priority           int
	Capabilities       modem.Capabilities
	Status             modem.Status
	// DownSince is zero for a bearer that is ready, or where that time is not known.
	DownSince time.Time
}

// Describe returns this instance's bearers.
func (t *Table) Describe() (described []Description) {
	for _, b := range t.bearers {
		d := b.describe(b.Status())
		d.DownSince = b.health.downTime()
		described = append(described, d)
	}
	return described
}

func (b *Bearer) describe(status modem.Status) Description {
	return Description{Name: b.Name, Kind: b.Kind, Sender: b.Sender, Prefixes: b.Prefixes, Priority: b.Priority, Capabilities: b.can, Status: status}
}

// routesLike reports whether two bearers take the same place in every lane.
func (d Description) routesLike(other Description) bool {
	d.Capabilities.Window = other.Capabilities.Window
	return d.Name == other.Name && d.Kind == other.Kind && d.Sender == other.Sender &&
		slices.Equal(d.Prefixes, other.Prefixes) && d.Priority == other.Priority && d.Capabilities == other.Capabilities
}

// Clash says why another instance's bearer cannot be beside this instance's, or
// returns nil. Reports are matched by the bearer's name. So links to one account
// share a name, since a report may come by any of them, and modems cannot, since
// each counts its references from 0 to 255.
func (t *Table) Clash(other Description) error {
	for _, own := range t.Describe() {
		switch kind, _, _ := strings.Cut(own.Kind, "+"); {
		case own.Name != other.Name:
		case kind == "at" || kind == "modemmanager" || kind == "sim":
			return fmt.Errorf("it too has a bearer named %s; give each modem a name of its own, as in ?name=%[1]s-2", own.Name)
		case !own.routesLike(other):
			return fmt.Errorf("it has a bearer named %s with another kind, number, prefix, priority or capability; "+
				"make the two alike, or give one another name, as in ?name=%[1]s-2", own.Name)
		}
	}
	return nil
}

// SetOthers gives the table the other instances' bearers. It reports whether a
// message may now get another lane, and whether another bearer may now take it.
func (t *Table) SetOthers(others []Description) (lanesChanged, readinessChanged bool) {
	var all []*Bearer
	for _, b := range t.bearers {
		all = append(all, new(*b))
	}
	for _, d := range others {
		at := slices.IndexFunc(all, func(b *Bearer) bool { return b.Name == d.Name })
		if at < 0 {
			at = len(all)
			all = append(all, &Bearer{Name: d.Name, Kind: d.Kind, Sender: d.Sender, Prefixes: d.Prefixes, Priority: d.Priority, can: d.Capabilities})
			all[at].listening = &listening{since: time.Now()}
			if known := t.Named(d.Name); known != nil {
				all[at].listening = known.listening
			}
		}
		all[at].readyElsewhere = all[at].readyElsewhere || d.Status.State == modem.Ready
	}
	for _, b := range all {
		if known := t.Named(b.Name); known != nil && known.canListen() != b.canListen() {
			b.Interrupted()
		}
	}
	// Every instance must spell a lane alike, or they would move its messages to and fro.
	slices.SortFunc(all, func(a, b *Bearer) int { return cmp.Compare(a.Name, b.Name) })
	before := *t.all.Swap(&all)
	lanesChanged = !slices.EqualFunc(before, all, func(a, b *Bearer) bool {
		return a.describe(modem.Status{}).routesLike(b.describe(modem.Status{}))
	})
	return lanesChanged, !slices.EqualFunc(before, all, func(a, b *Bearer) bool { return a.readyElsewhere == b.readyElsewhere })
}
