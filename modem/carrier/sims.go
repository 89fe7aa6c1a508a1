package carrier

import (
	"context"
	"encoding/json"
	"errors"
	"net/url"
	"strconv"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

// SIM is one of an account's SIMs. A field is empty where the carrier does not tell.
type SIM struct {
	// Name is the label at 1NCE, and the endpoint's name at emnify.
	Name string
	// Number is "+" and the MSISDN.
	Number string
	// IMEI is that of the device that last used the SIM. It has 15 digits, the last a check digit.
	ICCID, IMSI, IMEI string
}

// SIMs lists all SIMs of the account that a bearer's URL names, or fails. The
// URL needs no source. Nothing is sent, and no socket listens.
func SIMs(ctx context.Context, u *url.URL) ([]SIM, error) {
	account := *u
	if !u.Query().Has("source") {
		account.RawQuery = "source=0&" + u.RawQuery
	}
	b, err := newBearer(&account, modem.Options{}, nil)
	if err != nil {
		return nil, err
	}
	var sims []SIM
	places := map[string]int{}
	_, err = b.list(ctx, 1, func(page []entry) {
		for _, e := range page {
			if _, listed := places[e.id]; !listed {
				places[e.id] = len(sims)
				sims = append(sims, SIM{})
			}
			sims[places[e.id]] = e.SIM
		}
	})
	if err != nil {
		return nil, err
	}
	return sims, nil
}

// entry is a SIM with the id by which the API addresses it.
type entry struct {
	id string
	SIM
}

// extent is the size of the list of SIMs. A value is -1 if the carrier does not tell.
type extent struct{ pages, rows int }

// pageTries is how often a page is asked for before the listing fails.
const pageTries = 4

// list reads the list of SIMs from a page to its end. A SIM may come more than once.
func (a *api) list(ctx context.Context, first int, take func([]entry)) (extent, error) {
	seen := map[string]bool{}
	var size extent
	for page := first; ; page++ {
		before, known := size.rows, len(seen)
		entries, now, err := a.pageWithRetries(ctx, page)
		if err != nil {
			return size, err
		}
		if page == first || now.pages >= 0 {
			size = now // a page that lacks the headers of the others does not end the list
		}
		for _, e := range entries {
			seen[e.id] = true
		}
		take(entries)
		if removed := before - size.rows; removed > 0 && size.rows >= 0 {
			// Rows have moved up to pages that were read already.
			page = max(page-2-removed/a.dialect.pageSize, first-1)
			continue
		}
		if page < size.pages && len(entries) == 0 {
			return size, a.link.Fail(modem.Retry, "page %d of %d of the SIMs is empty", page, size.pages)
		}
		if page < size.pages || size.pages < 0 && len(seen) > known {
			continue
		}
		if first == 1 && len(seen) < size.rows {
			return size, a.link.Fail(modem.Retry, "the account has %d SIMs, and its list gave only %d", size.rows, len(seen))
		}
		if size.pages < 0 {
			size.pages = page - 1
		}
		return size, nil
	}
}

// pageWithRetries saves a long listing from starting again after one failure.
func (a *api) pageWithRetries(ctx context.Context, page int) ([]entry, extent, error) {
	for try := 1; ; try++ {
		entries, size, err := a.page(ctx, page)
		e, _ := errors.AsType[*modem.SendError](err)
		if err == nil || try == pageTries || errors.Is(err, errMissing) || e != nil && e.Blame == modem.BlameBearer {
			return entries, size, err
		}
		if !webhook.Sleep(ctx, max(a.pause(), time.Duration(try)*time.Second/2)) {
			return nil, size, notSent(ctx.Err())
		}
	}
}

func (a *api) page(ctx context.Context, page int) ([]entry, extent, error) {
	d := a.dialect
	r, err := a.read(ctx, d.sims, url.Values{"page": {strconv.Itoa(page)}, d.sizeParameter: {strconv.Itoa(d.pageSize)}})
	if err != nil {
		return nil, extent{}, err
	}
	var rows []json.RawMessage
	if json.Unmarshal(r.Body, &rows) != nil || rows == nil {
		return nil, extent{}, a.link.Fail(modem.Retry, "page %d of the SIMs is no list: %s", page, r.Body)
	}
	entries := make([]entry, len(rows))
	for i, row := range rows {
		entries[i], err = d.readSIM(row)
		if err != nil || !idForm.MatchString(entries[i].id) {
			return nil, extent{}, a.link.Fail(modem.Retry, "page %d of the SIMs has a row that is no SIM: %s", page, row)
		}
	}
	count := func(header string) int {
		n, err := strconv.Atoi(r.Header.Get(header))
		if err != nil {
			return -1
		}
		return n
	}
	return entries, extent{count("X-Total-Pages"), count("X-Total-Count")}, nil
}
