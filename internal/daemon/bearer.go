package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	"github.com/lwm2msms/lwm2m-sms/internal/format/money"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

// plannedBearer is a bearer that has been read but not opened.
type plannedBearer struct {
	route route.Bearer
	// url lacks the parameters that went into route. It may hold secrets.
	url *url.URL
}

var (
	schemeLike  = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]{0,15}://`)
	hostInQuery = regexp.MustCompile(`^[^=]*@|@[\w.-]+(:\d+($|[/?])|\?)`)
	nameLike    = regexp.MustCompile(`^[\w.+-]{1,64}$`)
)

// routeParameters are those that every bearer has. The bearer itself never sees them.
var routeParameters = []string{"name", "number", "prefix", "priority", "rate", "price", "inbound_price", "currency"}

// planBearers reads the bearers' URLs. Errors name a bearer by its place in the
// list, and quote none of its secrets.
func planBearers(c *config.Config) ([]plannedBearer, error) {
	var bearers []plannedBearer
	var faults []error
	taken := map[string]bool{}
	for i, written := range c.Bearer {
		b, err := planBearer(written, c.Region)
		if err == nil {
			err = checkOwnParameters(b.url)
		}
		if err == nil && taken[b.route.Name] {
			err = fmt.Errorf("another bearer is named %s too", b.route.Name)
		}
		if err != nil && len(c.Bearer) > 1 {
			err = fmt.Errorf("URL %d: %w", i+1, err)
		}
		if b.route.Name != "" {
			taken[b.route.Name] = true
		}
		bearers, faults = append(bearers, b), append(faults, c.ItemFault("bearer", i, err))
	}
	for i := range bearers {
		r := &bearers[i].route
		for n := 1; r.Name == ""; n++ {
			if name := strings.TrimSuffix(r.Kind+"-"+strconv.Itoa(n), "-1"); !taken[name] {
				r.Name, taken[name] = name, true
			}
		}
	}
	return bearers, errors.Join(faults...)
}

// BearerURL reads a bearer's URL as serve does, and leaves out the parameters for routing.
func BearerURL(written string) (*url.URL, error) {
	b, err := planBearer(written, "")
	return b.url, err
}

func planBearer(written, region string) (b plannedBearer, err error) {
	if written, err = config.ExpandURL(written); err != nil {
		return b, err
	}
	if !schemeLike.MatchString(written) {
		return b, errors.New("a bearer is a URL, such as at:///dev/ttyUSB2, smpp://user:password@host:2775 or sim://")
	}
	u, err := url.Parse(written) // its error quotes the whole URL
	if err != nil || strings.Contains(written, "#") || cutPassword(u) {
		return b, errors.New(`the URL is malformed; check its port, and in a password write / ? # @ % and space as %2F %3F %23 %40 %25 and %20, or use ${env:NAME}`)
	}
	if schemes[u.Scheme].open == nil {
		known := slices.Sorted(maps.Keys(schemes))
		if meant := textfile.Suggest(u.Scheme, known); meant != "" {
			return b, fmt.Errorf("there is no bearer %s://; did you mean %s://?", u.Scheme, meant)
		}
		return b, fmt.Errorf("there is no bearer %s://; there are %s", u.Scheme, strings.Join(known, ", "))
	}
	b.url, b.route.Kind = u, u.Scheme
	var kept []string
	for item := range strings.SplitSeq(u.RawQuery, "&") {
		key, value, _ := strings.Cut(item, "=")
		if !slices.Contains(routeParameters, key) {
			kept = append(kept, item)
			continue
		}
		// Unlike QueryUnescape this leaves the "+" of a number alone.
		if value, err = url.PathUnescape(value); err != nil {
			return b, fmt.Errorf(`%s: write "%%" as %%25`, key)
		}
		if err := setRoute(&b.route, key, value, region); err != nil {
			return b, fmt.Errorf("%s: %w", key, err)
		}
	}
	u.RawQuery = strings.Join(kept, "&")
	return b, nil
}

func checkOwnParameters(u *url.URL) error {
	err := schemes[u.Scheme].check(u)
	// The bearer's list of known names ends its error, and lacks ours.
	if err != nil && strings.Contains(err.Error(), "; known: ") {
		return fmt.Errorf("%w, and for every bearer %s", err, strings.Join(routeParameters, ", "))
	}
	return err
}

// cutPassword reports whether u looks like one whose password holds a "/" or "?".
// What is left of such a password would pass for a host, a path or a query,
// which are logged.
func cutPassword(u *url.URL) bool {
	return (u.Host != "" || u.User != nil) && (strings.Contains(u.Path, "@") || hostInQuery.MatchString(u.RawQuery))
}

// setRoute takes one of the parameters that every bearer has.
func setRoute(r *route.Bearer, key, value, region string) (err error) {
	switch key {
	case "name":
		r.Name = value
		if !nameLike.MatchString(value) {
			return errors.New("must be up to 64 letters, digits, dots, dashes and underscores")
		}
	case "rate":
		if r.Rate, err = strconv.ParseFloat(value, 64); err != nil || !(r.Rate > 0 && r.Rate <= 1e6) {
			return errors.New("must be a number of parts a second above 0, such as 0.5 or 20")
		}
	case "price":
		r.Price, err = money.ParsePrice(value)
	case "inbound_price":
		r.InboundPrice, err = money.ParsePrice(value)
	case "currency":
		r.Currency, err = money.ParseCurrency(value)
	case "priority":
		r.Priority, err = textfile.Int(value)
	case "number":
		r.Sender, err = phone.Normalize(value, region)
	case "prefix":
		for written := range strings.SplitSeq(value, ",") {
			prefix, err := settings.Prefix(written)
			if err != nil {
				return err
			}
			r.Prefixes = append(r.Prefixes, prefix)
		}
	}
	return err
}

// openBearers opens all bearers, or none. A modem that is not plugged in is waited
// for, as long as another bearer is there.
func openBearers(planned []plannedBearer, log *slog.Logger, trace bool) ([]route.Bearer, error) {
	var open []route.Bearer
	var absent []error
	for _, p := range planned {
		options := modem.Options{Logger: log.With("bearer", p.route.Name), Trace: trace}
		b, err := schemes[p.url.Scheme].open(p.url, options)
		if errors.Is(err, fs.ErrNotExist) {
			absent = append(absent, fmt.Errorf("bearer %s: %w", p.route.Name, err))
			options.MayBeAbsent = true
			b, err = schemes[p.url.Scheme].open(p.url, options)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("bearer %s: %w", p.route.Name, err), closeBearers(open))
		}
		p.route.Bearer = b
		open = append(open, p.route)
	}
	if len(absent) == len(planned) {
		return nil, errors.Join(errors.Join(absent...), closeBearers(open))
	}
	return open, nil
}

// withSimulatedClock lets sim:// bearers step the clock of the store that ctx opens.
func withSimulatedClock(ctx context.Context, bearers []route.Bearer) context.Context {
	var shifts []func() time.Duration
	for _, b := range bearers {
		if simulated, ok := b.Bearer.(interface{ ClockShift() time.Duration }); ok {
			shifts = append(shifts, simulated.ClockShift)
		}
	}
	return store.WithClockShift(ctx, func() (sum time.Duration) {
		for _, shift := range shifts {
			sum += shift()
		}
		return sum
	})
}

func closeBearers(bearers []route.Bearer) error {
	var faults []error
	for _, b := range bearers {
		faults = append(faults, b.Bearer.Close())
	}
	return errors.Join(faults...)
}
