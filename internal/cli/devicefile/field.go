package devicefile

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Field is one property of a device.
type Field struct {
	// Name is the CSV column. In YAML a name with a dot is a key within a section.
	Name string
	Help string
	kind kind
	set  func(d *pb.Device, value string) error
}

type kind uint8

const (
	ordinary kind = iota
	secret
	yesNo
	list
	// identifier is a name that may be all digits, which a spreadsheet rounds.
	identifier
	// simID is an ICCID, an IMSI or an IMEI.
	simID
)

// Fields lists the properties, endpoint and number first.
var Fields = []Field{
	{"endpoint", "The LwM2M endpoint name.", identifier, func(d *pb.Device, v string) error { d.Endpoint = v; return nil }},
	{"number", "The phone number.", ordinary, setNumber},
	{"binding", "How the device is reached: U, UQ, S, SQ, US or UQS, where U is UDP, S is SMS and Q is queue mode. The default is S.", ordinary, setBinding},
	{"server_instance", "The x in /1/x/8, the resource that a trigger executes.", ordinary, func(d *pb.Device, v string) error { return optional(&d.ServerInstance, v) }},
	{"encoding", "The encodings that the device accepts: binary (the default), base64, base85 or ascii.", list, setEncodings},
	{"framing", "What surrounds a CoAP message in an SMS: bare, ports, wap-push or sierra. The default is bare.", ordinary, setFraming},
	{"port", "The device's application port, for the framing ports.", ordinary, func(d *pb.Device, v string) error { return count(&d.Port, v) }},
	{"max_parts", "The most SMS that the device can join into one message.", ordinary, func(d *pb.Device, v string) error { return count(&d.MaxParts, v) }},
	{"wide_reference", "Whether the device needs 16-bit references to join the parts of a message.", yesNo, func(d *pb.Device, v string) error { return flag(&d.WideReference, v) }},
	{"awake_time", "How long the device listens after its last message, in queue mode.", ordinary, func(d *pb.Device, v string) error { return duration(&d.AwakeTime, v) }},
	{"reachable_every", "The longest time for which the device cannot receive an SMS, in eDRX or PSM.", ordinary, func(d *pb.Device, v string) error { return duration(&d.ReachableEvery, v) }},
	{"response_timeout", "How long a first try waits for its response.", ordinary, func(d *pb.Device, v string) error { return duration(&d.ResponseTimeout, v) }},
	{"hold", "Whether the network is to keep even the first SMS until the deadline. Use it for a device that is often off.", yesNo, func(d *pb.Device, v string) error { return flag(&d.Hold, v) }},
	{"retransmissions", "How often an unacknowledged CON is sent again under its message id.", ordinary, func(d *pb.Device, v string) error { return count(&d.Retransmissions, v) }},
	{"bearers", "The names of the bearers that may send to the device.", list, func(d *pb.Device, v string) error { d.Bearers = items(v); return nil }},
	{"sierra_key", "The key that signs Sierra triggers, in hex.", secret, func(d *pb.Device, v string) error { return octets(&d.SierraKey, v) }},

	{"iccid", "The serial number of the device's SIM card.", simID, func(d *pb.Device, v string) error { return digits(&d.Iccid, v, inventory.ICCID, "13 to 22") }},
	{"imsi", "The IMSI of the device's SIM card.", simID, func(d *pb.Device, v string) error { return digits(&d.Imsi, v, inventory.IMSI, "6 to 15") }},
	{"imei", "The IMEI of the device's modem.", simID, func(d *pb.Device, v string) error { return digits(&d.Imei, v, inventory.IMEI, "14 to 16") }},
	{"labels", "The device's labels, as KEY=VALUE;KEY=VALUE.", ordinary, setLabels},

	{"security", "Give pfod for a pfod device without a password, or none to remove the security mode. Any other mode follows from its keys.", ordinary, setMode},
	{"plain_triggers", "Whether triggers are sent unprotected although the device has a security mode.", yesNo, func(d *pb.Device, v string) error { return flag(&security(d).PlainTriggers, v) }},
	{"dtls.identity", "The PSK identity.", identifier, dtls(func(m *pb.Dtls, v string) error { m.Identity = v; return nil })},
	{"dtls.key", "The pre-shared key, in hex.", secret, dtls(func(m *pb.Dtls, v string) error { return octets(&m.Key, v) })},
	{"dtls.never_initiate", "Whether the gateway must leave it to the device to begin a handshake.", yesNo, ifYes(dtls(func(m *pb.Dtls, v string) error { return flag(&m.NeverInitiate, v) }))},
	{"dtls.always_cookie", "Whether the gateway asks for a cookie in every handshake.", yesNo, ifYes(dtls(func(m *pb.Dtls, v string) error { return flag(&m.AlwaysCookie, v) }))},
	{"oscore.master_secret", "The Master Secret, in hex.", secret, oscore(func(m *pb.Oscore, v string) error { return octets(&m.MasterSecret, v) })},
	{"oscore.master_salt", "The Master Salt, in hex.", secret, oscore(func(m *pb.Oscore, v string) error { return octets(&m.MasterSalt, v) })},
	{"oscore.sender_id", "The gateway's Sender ID, in hex.", ordinary, oscore(func(m *pb.Oscore, v string) error { return octets(&m.SenderId, v) })},
	{"oscore.recipient_id", "The device's Sender ID, in hex.", ordinary, oscore(func(m *pb.Oscore, v string) error { return octets(&m.RecipientId, v) })},
	{"oscore.id_context", "The ID Context, in hex.", ordinary, oscore(func(m *pb.Oscore, v string) error { return octets(&m.IdContext, v) })},
	{"oscore.send_kid_context", "Whether every request names the context that was agreed with the device.", yesNo, ifYes(oscore(func(m *pb.Oscore, v string) error { return flag(&m.SendKidContext, v) }))},
	{"secured_packet.cipher", "aes or 3des. The default is aes.", ordinary, packet(setCipher)},
	{"secured_packet.key_number", "The key number, from 0 to 15.", ordinary, packet(func(m *pb.SecuredPacket, v string) error { return count(&m.KeyNumber, v) })},
	{"secured_packet.cipher_key", "The ciphering key, in hex.", secret, packet(func(m *pb.SecuredPacket, v string) error { return octets(&m.CipherKey, v) })},
	{"secured_packet.checksum_key", "The checksum key, in hex.", secret, packet(func(m *pb.SecuredPacket, v string) error { return octets(&m.ChecksumKey, v) })},
	{"secured_packet.tar", "The TAR, in hex. The default is B20203.", ordinary, packet(func(m *pb.SecuredPacket, v string) error { return octets(&m.Tar, v) })},
	{"secured_packet.tag", "The tag of the TLV around the CoAP message. The default is 5.", ordinary, packet(func(m *pb.SecuredPacket, v string) error { return optional(&m.Tag, v) })},
	{"secured_packet.proof_of_receipt", "Whether to ask for a proof of receipt.", yesNo, ifYes(packet(func(m *pb.SecuredPacket, v string) error { return flag(&m.ProofOfReceipt, v) }))},
	{"pfod.password", "The password of pfod's 128-bit security.", secret, within("pfod", (*pb.Security).GetPfod)(func(m *pb.Pfod, v string) error { m.Password = v; return nil })},
}

var (
	dtls   = within("dtls", (*pb.Security).GetDtls)
	oscore = within("oscore", (*pb.Security).GetOscore)
	packet = within("secured_packet", (*pb.Security).GetSecuredPacket)
)

var (
	endpointField = &Fields[0]
	numberField   = &Fields[1]
	bindingField  = &Fields[2]
	labelsField   = fieldsByName["labels"]
)

// Path names the field of pb.Device that f sets, such as "hold" or "security.dtls.key".
func (f *Field) Path() string {
	switch within, _, _ := strings.Cut(f.Name, "."); {
	case f.Name == "encoding":
		return "encodings"
	case f.Name == "plain_triggers", slices.Contains(sections, within):
		return "security." + f.Name
	}
	return f.Name
}

// advisory reports whether a carrier's column may have f's name and another
// meaning. A bad value there is noted and left out, and does not stop an import.
func (f *Field) advisory() bool {
	return f.kind == simID || slices.Contains([]string{"labels", "hold", "reachable_every"}, f.Name)
}

// Set gives a device a value for f. An empty one leaves the default.
func (f *Field) Set(d *pb.Device, value string) error {
	if value == "" {
		return nil
	}
	err := f.set(d, value)
	if err == nil && f.kind == identifier {
		err = notRounded(value)
	}
	if err != nil {
		return fmt.Errorf("%s %w", f.Name, err)
	}
	return nil
}

var (
	errNoEndpoint = errors.New("endpoint is missing")
	errNoNumber   = errors.New("number is missing; only a device with the binding U or UQ can do without")
)

// Check reports what a device lacks once all its fields are set.
func Check(d *pb.Device) error {
	switch {
	case d.Endpoint == "":
		return errNoEndpoint
	case lacksNumber(d):
		return errNoNumber
	}
	return checkSecurity(d)
}

func lacksNumber(d *pb.Device) bool {
	return d.Number == "" && (d.Binding == "" || strings.Contains(d.Binding, "S"))
}

// checkSecurity refuses a switch without a mode, and removes a security that says nothing.
func checkSecurity(d *pb.Device) error {
	if d.Security.GetMode() != nil {
		return nil
	}
	if d.Security.GetPlainTriggers() {
		return errors.New("plain_triggers needs a security mode")
	}
	d.Security = nil
	return nil
}

func setBinding(d *pb.Device, v string) error {
	d.Binding = strings.ToUpper(v)
	if strings.Trim(d.Binding, "UMHTSNQ") != "" {
		return errors.New("must be U, UQ, S, SQ, US or UQS, or the letters of LwM2M 1.1")
	}
	return nil
}

func setEncodings(d *pb.Device, v string) error {
	for _, name := range items(v) {
		encoding, err := Encoding(name)
		if err != nil {
			return err
		}
		d.Encodings = append(d.Encodings, encoding)
	}
	return nil
}

// Encoding returns the encoding with a name.
func Encoding(name string) (pb.Encoding, error) {
	if n := pb.Encoding_value["ENCODING_"+strings.ToUpper(textfile.Fold(name))]; n != 0 {
		return pb.Encoding(n), nil
	}
	return 0, errors.New("must be binary, base64, base85 or ascii")
}

func setFraming(d *pb.Device, v string) (err error) {
	d.Framing, err = Framing(v)
	return err
}

// Framing returns the framing with a name.
func Framing(name string) (pb.Framing, error) {
	for n, full := range pb.Framing_name {
		if n != 0 && textfile.Fold(full) == "framing"+textfile.Fold(name) {
			return pb.Framing(n), nil
		}
	}
	return 0, errors.New("must be bare, ports, wap-push or sierra")
}

func setCipher(m *pb.SecuredPacket, v string) error {
	switch textfile.Fold(v) {
	case "aes":
		m.Cipher = pb.Cipher_CIPHER_AES
	case "3des", "des3", "tripledes":
		m.Cipher = pb.Cipher_CIPHER_TRIPLE_DES
	default:
		return errors.New("must be aes or 3des")
	}
	return nil
}

func security(d *pb.Device) *pb.Security {
	if d.Security == nil {
		d.Security = &pb.Security{}
	}
	return d.Security
}

// setMode chooses the security mode, and keeps what is already set of it.
func setMode(d *pb.Device, name string) error {
	s := security(d).ProtoReflect()
	modes := s.Descriptor().Oneofs().ByName("mode")
	for i := range modes.Fields().Len() {
		mode := modes.Fields().Get(i)
		if textfile.Fold(string(mode.Name())) != textfile.Fold(name) {
			continue
		}
		if other := s.WhichOneof(modes); other != nil && other != mode {
			return fmt.Errorf("cannot go with %s: a device has at most one security mode", other.Name())
		}
		s.Mutable(mode)
		return nil
	}
	return errors.New("must be none, dtls, oscore, secured_packet or pfod")
}

// within turns the setters of one security mode into setters of a device.
func within[M any](mode string, get func(*pb.Security) M) func(func(M, string) error) func(*pb.Device, string) error {
	return func(set func(M, string) error) func(*pb.Device, string) error {
		return func(d *pb.Device, v string) error {
			if err := setMode(d, mode); err != nil {
				return err
			}
			return set(get(d.Security), v)
		}
	}
}

// ifYes keeps a "no" from choosing a security mode. A spreadsheet has one in the rows of every other mode.
func ifYes(set func(*pb.Device, string) error) func(*pb.Device, string) error {
	return func(d *pb.Device, v string) error {
		if yes, err := textfile.Bool(v); !yes {
			return err
		}
		return set(d, v)
	}
}

func items(v string) []string {
	return strings.FieldsFunc(v, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;|", r) })
}

func count(into *uint32, v string) error {
	n, err := textfile.Int(v)
	if n < 0 {
		return errors.New("must not be negative")
	}
	*into = uint32(n)
	return err
}

func optional(into **uint32, v string) error {
	*into = new(uint32)
	return count(*into, v)
}

func flag(into *bool, v string) (err error) {
	*into, err = textfile.Bool(v)
	return err
}

func duration(into **durationpb.Duration, v string) error {
	d, err := textfile.Duration(v)
	*into = durationpb.New(d)
	return err
}

func octets(into *[]byte, v string) (err error) {
	if scientific.MatchString(v) {
		return errors.New("is in scientific notation: a spreadsheet has taken it for a number; format the column as text and enter it again")
	}
	*into, err = textfile.Hex(v)
	return err
}

// Switch reports whether f is a yes or a no.
func (f *Field) Switch() bool { return f.kind == yesNo }

// RemoveSecrets clears a device's keys and passwords.
func RemoveSecrets(d *pb.Device) {
	d.SierraKey = nil
	switch mode := d.Security.GetMode().(type) {
	case *pb.Security_Dtls:
		mode.Dtls.Key = nil
	case *pb.Security_Oscore:
		mode.Oscore.MasterSecret, mode.Oscore.MasterSalt = nil, nil
	case *pb.Security_SecuredPacket:
		mode.SecuredPacket.CipherKey, mode.SecuredPacket.ChecksumKey = nil, nil
	case *pb.Security_Pfod:
		mode.Pfod.Password = ""
	}
}
