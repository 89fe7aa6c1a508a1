package store

import (
	"maps"
	"slices"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// filterColumns returns the columns that Matching reads. A line break parts their
// items, since neither an item nor a filter can hold one.
func filterColumns(d *record.Device) (health, search, labels any) {
	if d.CountedHealth == pb.Health_HEALTH_UNSPECIFIED {
		return nil, nil, nil // as format 1 left the row
	}
	api, lines := d.Api, ""
	if len(api.Labels) > 0 {
		lines = "\n"
		for _, key := range slices.Sorted(maps.Keys(api.Labels)) {
			lines += key + "=" + api.Labels[key] + "\n"
		}
	}
	text := strings.Join([]string{api.Endpoint, api.Number, api.Iccid, api.Imsi, api.Imei}, "\n")
	return int64(d.CountedHealth), inventory.Fold(strings.TrimRight(text+lines, "\n")), orNull(lines)
}

// Matching returns the devices after an endpoint name that a filter selects, in the order
// of their names. The filter has passed inventory.CheckFilter. One that selects few devices
// may read the whole table, so it belongs in a View.
func (t Devices) Matching(f *pb.DeviceFilter, after string, limit int) []*record.Device {
	prefix, numberPrefix := f.GetPrefix(), ""
	if strings.HasPrefix(prefix, "+") {
		prefix, numberPrefix = "", prefix
	}
	condition := "endpoint >= ? AND endpoint <> ? AND endpoint < ?"
	args := []any{max(prefix, after), after, prefix + afterAll}
	and := func(more string, values ...any) {
		condition += " AND " + more
		args = append(args, values...)
	}
	spellings := inventory.Spellings(f.GetSearch())
	health := slices.Compact(slices.Sorted(slices.Values(f.GetHealth())))
	if len(health) == 1 && health[0] > pb.Health_HEALTH_WELL && len(spellings) == 0 && len(f.Labels) == 0 && numberPrefix == "" {
		and("health > 2 AND health = ?", int64(health[0]))
	} else if len(health) > 0 {
		// The sum keeps the planner from the index, through which each row would cost a seek.
		and("health + 0 IN ("+listOf("?", len(health))+")", argumentsOf(health, func(h pb.Health) any { return int64(h) })...)
	}
	if numberPrefix != "" {
		and("number >= ? AND number < ?", numberPrefix, numberPrefix+afterAll)
	}
	for key, value := range f.GetLabels() {
		and(t.contains("labels"), "\n"+key+"="+value+"\n")
	}
	if piece := sharedPiece(spellings); len(spellings) > 1 && piece != "" {
		// Most rows then cost one search rather than one for each spelling.
		and(t.contains("search"), piece)
	}
	if len(spellings) > 0 {
		either := strings.Join(slices.Repeat([]string{t.contains("search")}, len(spellings)), " OR ")
		and("("+either+")", argumentsOf(spellings, func(s string) any { return s })...)
	}
	return t.where(condition+" ORDER BY endpoint LIMIT ?", append(args, limit)...)
}

// sharedPiece returns the longest run of digits that all spellings have, or "".
func sharedPiece(spellings []string) (longest string) {
	for _, piece := range strings.FieldsFunc(strings.Join(spellings, " "), func(r rune) bool { return r < '0' || r > '9' }) {
		lacksPiece := func(s string) bool { return !strings.Contains(s, piece) }
		if len(piece) > len(longest) && !slices.ContainsFunc(spellings, lacksPiece) {
			longest = piece
		}
	}
	return longest
}

// contains returns the condition that a column holds an argument's bytes. Unlike LIKE it gives no character a meaning.
func (t Devices) contains(column string) string {
	if t.tx.store.Shared() {
		return "position(? IN " + column + ") > 0"
	}
	return "instr(" + column + ", ?) > 0"
}

// argumentsOf turns values into a query's arguments.
func argumentsOf[T any](values []T, argument func(T) any) (args []any) {
	for _, v := range values {
		args = append(args, argument(v))
	}
	return args
}

// firstUnsuccessful is the first of the states that the index operations_unsuccessful holds.
const firstUnsuccessful = pb.OperationState_OPERATION_STATE_FAILED

// OperationFilter selects operations.
type OperationFilter struct {
	// Their ids lie between After and Before.
	After, Before int64
	// Endpoint, or else Number, is whom they are for.
	Endpoint, Number string
	// States, if there are any, take the place of IncludeDone.
	States      []pb.OperationState
	IncludeDone bool
	NewestFirst bool
}

// Indexed reports whether an index leads to the selected operations. If not, Matching may read all between its bounds.
func (f OperationFilter) Indexed() bool {
	return len(f.States) == 0 || f.Endpoint != "" || f.Number != "" || slices.Min(f.States) >= firstUnsuccessful
}

// Matching returns the operations that a filter selects.
func (t Operations) Matching(f OperationFilter, limit int) []*record.Operation {
	condition, args := "id > ? AND id < ?", []any{f.After, f.Before}
	if f.Endpoint != "" {
		condition += " AND endpoint = ?"
		args = append(args, f.Endpoint)
	} else if f.Number != "" {
		condition += " AND " + ofNumber
		args = append(args, f.Number, f.Number)
	}
	if states := slices.Compact(slices.Sorted(slices.Values(f.States))); len(states) > 0 {
		if states[0] >= firstUnsuccessful && f.Endpoint+f.Number == "" {
			condition += " AND state > 5" // the planner knows its index by these words
		}
		condition += " AND state IN (" + listOf("?", len(states)) + ")"
		args = append(args, argumentsOf(states, func(s pb.OperationState) any { return int64(s) })...)
	} else if !f.IncludeDone {
		condition += " AND state < 4"
	}
	condition += " ORDER BY id"
	if f.NewestFirst {
		condition += " DESC"
	}
	return t.where(condition+" LIMIT ?", append(args, limit)...)
}
