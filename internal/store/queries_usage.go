package store

import (
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// Peers is the table of phone numbers.
type Peers struct {
	*Table[string, *record.Peer]
}

// After returns the records after a number, in order.
func (t Peers) After(number string, limit int) []*record.Peer {
	return t.where("number > ? ORDER BY number LIMIT ?", number, limit)
}

// Usage holds the counts that have left the records of numbers and of hours.
type Usage struct {
	*Table[string, *record.Usage]
}

const bearerUsagePrefix = "bearer "

// UsageKey returns the key of a number's or a bearer's usage. The keys of one month's numbers sort as the numbers do.
func UsageKey(u *record.Usage) string {
	if u.Number == "" {
		return fmt.Sprintf("%s%d %s %s", bearerUsagePrefix, u.Month, u.Bearer, u.Currency)
	}
	return fmt.Sprintf("%d %s %s", u.Month, u.Number, u.Currency)
}

// OfBearers returns the bearers' usage in all months.
func (t Usage) OfBearers() []*record.Usage {
	return t.where("name > ? AND name < ? ORDER BY name", bearerUsagePrefix, bearerUsagePrefix+afterAll)
}

// OfNumbers returns a month's usage of the numbers from first to last.
func (t Usage) OfNumbers(month int64, first, last string) []*record.Usage {
	return t.where("name >= ? AND name < ? ORDER BY name", fmt.Sprintf("%d %s ", month, first), fmt.Sprintf("%d %s %s", month, last, afterAll))
}

const heldPrefix = "held "

// HeldBy returns the oldest messages with a value of held_by.
func (t Messages) HeldBy(holder string, limit int) []*record.Message {
	return t.where("unsealed = ? ORDER BY id LIMIT ?", heldPrefix+holder, limit)
}

// HeldLong returns all messages that a budget for a month or a lifetime holds, by holder and then in order.
func (t Messages) HeldLong() []*record.Message {
	return t.where("unsealed > ? AND unsealed < ? ORDER BY unsealed, id", heldPrefix, heldPrefix+afterAll)
}
