package lwm2m

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Provisioner sets devices' settings. It prepares them, which checks all that can
// be wrong and changes nothing, and then places them, which cannot fail.
type Provisioner struct{ engine *Engine }

// NewProvisioner returns the Provisioner of an Engine.
func NewProvisioner(e *Engine) Provisioner { return Provisioner{e} }

// Put gives devices their settings in one transaction, which may be a view if the request only validates.
func (p Provisioner) Put(tx *store.Tx, req *pb.PutDevicesRequest) (*pb.PutDevicesResponse, error) {
	devices := make([]*pb.ImportedDevice, len(req.Devices))
	for i, d := range req.Devices {
		devices[i] = &pb.ImportedDevice{Device: d}
	}
	put := p.put
	if req.ValidateOnly {
		put = p.validate
	}
	outcome, err := put(tx, devices, req.Merge)
	if err != nil {
		return nil, err
	}
	return &pb.PutDevicesResponse{Created: uint32(outcome.Created), Resets: outcome.Resets}, nil
}

// Update changes some settings of a device that exists, and returns the device.
func (p Provisioner) Update(tx *store.Tx, req *pb.UpdateDeviceRequest) (*record.Device, error) {
	d, err := p.deviceToChange(tx, req.Device)
	if err != nil {
		return nil, err
	}
	settings := proto.CloneOf(cmp.Or(req.Settings, &pb.Device{}))
	if settings.Endpoint != "" && settings.Endpoint != d.Api.Endpoint {
		return nil, refusal.Invalid("device %q: its endpoint name cannot be changed; add a new device, and remove this one", d.Api.Endpoint)
	}
	settings.Endpoint = d.Api.Endpoint
	_, err = p.put(tx, []*pb.ImportedDevice{{Device: settings, ClearFields: req.ClearFields}}, true)
	return d, err
}

// deviceToChange is Device for a call that changes the device's settings.
func (p Provisioner) deviceToChange(tx *store.Tx, name string) (*record.Device, error) {
	if checkEndpoint(name) == nil {
		var numbers []string
		if number, err := phone.Normalize(name, p.engine.settings.Load().Region); err == nil {
			numbers = []string{number}
		}
		p.overtakeImport(tx, []string{name}, numbers)
	}
	return p.engine.Device(tx, name)
}

func (p Provisioner) put(tx *store.Tx, devices []*pb.ImportedDevice, merge bool) (*pb.ImportDevicesResponse, error) {
	p.overtakeImport(tx, endpointsOf(devices), nil)
	staged, outcome, err := p.prepareAll(tx, devices, merge, 0)
	if err != nil {
		return nil, err
	}
	p.overtakeImport(tx, nil, numbersOf(staged))
	if err := checkNumbers(tx, staged); err != nil {
		return nil, err
	}
	p.place(tx, staged)
	return outcome, nil
}

func (p Provisioner) validate(tx *store.Tx, devices []*pb.ImportedDevice, merge bool) (*pb.ImportDevicesResponse, error) {
	staged, outcome, err := p.prepareAll(tx, devices, merge, 0)
	if err != nil {
		return nil, err
	}
	return outcome, checkNumbers(tx, staged)
}

// prepareAll prepares devices, of which the first has an index in its call.
func (p Provisioner) prepareAll(tx *store.Tx, devices []*pb.ImportedDevice, merge bool, first int) ([]*record.StagedDevice, *pb.ImportDevicesResponse, error) {
	prefetchDevices(tx, endpointsOf(devices))
	all, outcome := make([]*record.StagedDevice, len(devices)), &pb.ImportDevicesResponse{}
	indexOf := make(map[string]int, len(devices))
	for i, given := range devices {
		index, endpoint := first+i, given.GetDevice().GetEndpoint()
		if earlier, ok := indexOf[endpoint]; ok {
			return nil, nil, givenTwice(endpoint, index, earlier)
		}
		indexOf[endpoint] = index
		staged, err := p.prepare(tx, given, merge, outcome)
		if err != nil {
			return nil, nil, refusal.AtIndex(refusal.Invalid("device %.255q: %v", endpoint, err), index)
		}
		staged.Index = int64(index)
		all[i] = staged
	}
	return all, outcome, nil
}

// prepare returns a device's new settings, and adds what they change to an outcome.
func (p Provisioner) prepare(tx *store.Tx, given *pb.ImportedDevice, merge bool, outcome *pb.ImportDevicesResponse) (*record.StagedDevice, error) {
	if err := checkEndpoint(given.GetDevice().GetEndpoint()); err != nil {
		return nil, err
	}
	d := tx.Devices.Get(given.Device.Endpoint)
	old := storedSettings(tx, d)
	if err := clearFields(old, given.ClearFields); err != nil {
		return nil, err
	}
	settings := combine(old, given.Device, merge)
	staged := &record.StagedDevice{
		Settings:       settings,
		NumberLeftOut:  leftOut(given, settings.Number, "number"),
		BindingLeftOut: leftOut(given, settings.Binding, "binding"),
	}
	rules := deviceRules{region: p.engine.settings.Load().Region, hasBearer: func(name string) bool { return p.engine.routes.Named(name) != nil }}
	if keepsNumber(d, staged) {
		rules.learnedNumber = d.Api.Number
	}
	if err := rules.normalize(settings); err != nil {
		return nil, err
	}
	staged.Number = cmp.Or(settings.Number, rules.learnedNumber)
	var err error
	staged.Keyring, err = takeKeys(settings, old)
	if err != nil {
		return nil, err
	}
	if d == nil {
		outcome.Created++
		return staged, nil
	}
	outcome.Existing++
	if !merge {
		old.Security, old.SierraKey = protection.WithoutKeys(old.Security), nil
		noteResets(outcome, old, staged)
	}
	return staged, nil
}

// endpointsOf leaves out the names that no device can have.
func endpointsOf(devices []*pb.ImportedDevice) (endpoints []string) {
	for _, d := range devices {
		if endpoint := d.GetDevice().GetEndpoint(); checkEndpoint(endpoint) == nil {
			endpoints = append(endpoints, endpoint)
		}
	}
	return endpoints
}

func numbersOf(staged []*record.StagedDevice) (numbers []string) {
	for _, s := range staged {
		if s.Number != "" {
			numbers = append(numbers, s.Number)
		}
	}
	return numbers
}

// otherHolders returns the devices that have the numbers of some staged ones, and are not among those.
func otherHolders(tx *store.Tx, staged []*record.StagedDevice) (holders []*record.Device) {
	among := make(map[string]bool, len(staged))
	for _, s := range staged {
		among[s.Settings.Endpoint] = true
	}
	for _, d := range findEach(tx, tx.Devices.ByNumber, numbersOf(staged)) {
		if !among[d.Api.Endpoint] {
			holders = append(holders, d)
		}
	}
	return holders
}

// checkNumbers refuses a number that two devices would have. Devices may swap theirs.
func checkNumbers(tx *store.Tx, staged []*record.StagedDevice) error {
	holders := map[string]*record.Device{}
	for _, d := range otherHolders(tx, staged) {
		holders[d.Api.Number] = d
	}
	earlier := make(map[string]*record.StagedDevice, len(staged))
	for _, s := range staged {
		switch {
		case s.Number == "":
		case earlier[s.Number] != nil:
			return numberTwice(s, earlier[s.Number])
		case holders[s.Number] != nil:
			return numberInUse(s, holders[s.Number].Api.Endpoint)
		}
		earlier[s.Number] = s
	}
	return nil
}

func givenTwice(endpoint string, index, earlier int) error {
	return refusal.AtIndexes(refusal.Invalid("device %q: it is given twice", endpoint), index, earlier)
}

func numberInUse(s *record.StagedDevice, holder string) error {
	err := refusal.New(pb.Reason_REASON_NUMBER_IN_USE, "device %q: the number %s belongs to %q", s.Settings.Endpoint, s.Number, holder)
	return refusal.AtIndex(err, int(s.Index))
}

func numberTwice(s, earlier *record.StagedDevice) error {
	return refusal.AtIndexes(numberInUse(s, earlier.Settings.Endpoint), int(s.Index), int(earlier.Index))
}
