package daemon

import (
	"errors"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/webhook"
	"github.com/lwm2msms/lwm2m-sms/internal/format/objects"
	"github.com/lwm2msms/lwm2m-sms/internal/host/bridge"
)

// plan is a configuration with its files read and its URLs parsed, and nothing opened.
type plan struct {
	config  *config.Config
	access  access
	bearers []plannedBearer
	// store is empty for a temporary one.
	store string
	key   []byte
	// bridge is nil without one.
	bridge   *bridge.Config
	webhooks []*webhook.Webhook
	// objects is nil without the setting.
	objects *objects.Catalog
	// warnings tell of what is no fault, but may not be meant.
	warnings []string
}

// Check finds the faults of c that show without opening a bearer, a socket or the store.
func Check(c *config.Config) (warnings []string, err error) {
	p, err := newPlan(c)
	if err != nil {
		return nil, err
	}
	return p.warnings, nil
}

func newPlan(c *config.Config) (*plan, error) {
	p := &plan{config: c}
	var bearerErr, keyErr, storeErr, webhookErr error
	p.bearers, bearerErr = planBearers(c)
	p.key, keyErr = KeyEncryptionKey(c)
	if c.Store != "" || slices.ContainsFunc(p.bearers, func(b plannedBearer) bool { return b.route.Kind != "sim" }) {
		p.store, storeErr = StoreOf(c)
	}
	p.webhooks, webhookErr = webhook.FromConfig(c)
	faults := []error{bearerErr, keyErr, storeErr, webhookErr}
	if c.Objects != "" {
		var err error
		p.objects, p.warnings, err = objects.Load(c.Objects)
		faults = append(faults, c.Fault("objects", err))
	}
	p.warnings = append(p.warnings, c.Warnings()...)
	if c.Bridge != "" {
		parsed, err := bridge.ParseURL(c.Bridge)
		p.bridge, faults = &parsed, append(faults, c.Fault("bridge", err))
	}
	if err := p.access.load(c); err != nil {
		return nil, errors.Join(append(faults, err)...)
	}
	for i, address := range c.Listen {
		_, _, err := p.access.permit(address)
		faults = append(faults, c.ItemFault("listen", i, err))
	}
	if c.HTTP != "" {
		_, _, err := p.access.permit(c.HTTP)
		faults = append(faults, c.Fault("http", err))
	}
	if c.HTTPAPI {
		faults = append(faults, c.Fault("http_api", p.access.permitHTTPAPI(c.HTTP)))
	}
	return p, errors.Join(faults...)
}
