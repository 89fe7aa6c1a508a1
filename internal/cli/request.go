package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// maxPayload is the most that the server's max_body can be.
const maxPayload = 1 << 20

// requestFlags describe a CoAP request.
type requestFlags struct {
	Target        string   `arg:"" name:"uri|device" help:"A URI, coap+sms://NUMBER[:PORT]/PATH[?QUERY], or a device's endpoint name or number. With --device, or for many devices, give the path here."`
	Devices       []string `name:"device" short:"d" sep:"none" placeholder:"ENDPOINT|NUMBER" help:"The device, by its endpoint name or its number. Repeat it to make a job for several."`
	Payload       *string  `xor:"body" placeholder:"TEXT" help:"The payload, as text."`
	File          *string  `xor:"body" placeholder:"FILE" help:"A file with the payload; - for standard input."`
	Hex           *string  `xor:"body" placeholder:"HEX" help:"The payload in hex."`
	ContentFormat string   `placeholder:"FORMAT" help:"The payload's format: a number, or text, link, opaque, cbor, tlv, json, senml+json, senml+cbor or lwm2m+cbor. The default is text for put --payload, and senml+json for a list of paths. With none, the request names no format."`
	Accept        string   `placeholder:"FORMAT" help:"The format to ask the device for. It takes the names of --content-format."`
	Non           bool     `help:"Send a non-confirmable request."`
	Encoding      string   `placeholder:"binary|base64|base85|ascii" help:"How the CoAP message is written in the SMS. The default is the device's encoding."`
	Framing       string   `placeholder:"bare|ports|wap-push" help:"What surrounds the CoAP message in the SMS. The default is the device's framing."`
	Via           string   `placeholder:"sms|host" help:"Send by SMS or through the host, for a device that can be reached both ways."`
	NoWake        bool     `help:"Send no trigger. Wait until a sleeping device wakes by itself."`
	Hold          bool     `help:"Have the network keep the first SMS until the deadline. This saves an SMS if the device is off."`
	ReplaceKey    string   `placeholder:"TEXT" help:"A name for this request. It replaces an earlier one of that name that still waits for the device."`
	AllowRepeat   bool     `help:"Send a POST again if the gateway cannot tell whether the first one arrived. The device may then run it twice."`
	OverUDP       bool     `name:"respond-over-udp" help:"Ask the device to respond over UDP. The gateway needs the setting response_to_listen."`
	operationFlags
	objectFlags

	// selected is set if other flags choose the devices.
	selected bool
}

// hasDevice reports whether the target is a path on devices that flags name or select.
func (f *requestFlags) hasDevice() bool { return len(f.Devices) > 0 || f.selected }

type (
	getCmd    struct{ singleFlags }
	postCmd   struct{ singleFlags }
	deleteCmd struct{ singleFlags }
)

type putCmd struct {
	Value *string `xor:"body" placeholder:"VALUE" help:"A value, which is encoded by the resource's type: true, -12.5, 2026-03-01T12:00:00Z, 3:0, text, or bytes in hex."`
	singleFlags
}

func (*getCmd) Help() string {
	return examples("lwm2m-sms get coap+sms://0015105550101/3/0/0", "lwm2m-sms get meter-7 /3/0 --accept senml+json --timeout 10m",
		"lwm2m-sms get --all /3/0/9 --csv > battery.csv")
}

func (*putCmd) Help() string {
	return examples("lwm2m-sms put meter-7 /1/0/6 --value true", "lwm2m-sms put --device meter-7 '/3303/0/5700?pmin=60'")
}

func (*postCmd) Help() string {
	return examples("lwm2m-sms post --device meter-7 /3/0/4 --idempotency-key reboot-after-update",
		"lwm2m-sms post --from faulty.txt /3/0/4 --window 01:00-04:00")
}

func (*deleteCmd) Help() string { return examples("lwm2m-sms delete --device meter-7 /3303/1") }

func (c *getCmd) Run(ctx context.Context, con *console) error {
	return c.request(ctx, con, pb.Code_CODE_GET)
}

func (c *putCmd) Run(ctx context.Context, con *console) error {
	if err := c.takeDevice(); err != nil {
		return err
	}
	if err := c.encodeValue(ctx, con); err != nil {
		return err
	}
	if c.Payload != nil && c.ContentFormat == "" {
		c.ContentFormat = "text" // an LwM2M Write must name its format
	}
	return c.request(ctx, con, pb.Code_CODE_PUT)
}

func (c *postCmd) Run(ctx context.Context, con *console) error {
	return c.request(ctx, con, pb.Code_CODE_POST)
}

func (c *deleteCmd) Run(ctx context.Context, con *console) error {
	return c.request(ctx, con, pb.Code_CODE_DELETE)
}

func (f *singleFlags) request(ctx context.Context, con *console, code pb.Code) error {
	if err := f.takeDevice(); err != nil {
		return err
	}
	spec, err := f.spec(con, code)
	if err != nil {
		return err
	}
	return f.send(ctx, con, &f.Many, spec)
}

func (f *requestFlags) send(ctx context.Context, con *console, many *jobFlags, spec *pb.OperationSpec) error {
	if many.makesJob(f.Devices) {
		return f.runJob(ctx, con, many, f.Devices, spec)
	}
	api, err := f.dial(ctx, con)
	if err != nil {
		return err
	}
	if err := resolveDevice(ctx, api, spec); err != nil {
		return err
	}
	_, err = f.run(ctx, con, api, spec)
	return err
}

func (f *requestFlags) spec(con *console, code pb.Code) (*pb.OperationSpec, error) {
	m := &pb.CoapMessage{Code: code}
	if f.Non {
		m.Type = pb.MessageType_MESSAGE_TYPE_NON
	}
	spec := &pb.OperationSpec{
		Action: &pb.OperationSpec_Request{Request: m},
		NoWake: f.NoWake, Hold: f.Hold, ReplaceKey: f.ReplaceKey, AllowRepeat: f.AllowRepeat, RespondOverUdp: f.OverUDP,
	}
	err := errors.Join(
		f.address(spec, m),
		choose(&m.ContentFormat, "--content-format", f.ContentFormat, contentFormat),
		choose(&m.Accept, "--accept", f.Accept, contentFormat),
		choose(&spec.Encoding, "--encoding", f.Encoding, devicefile.Encoding),
		choose(&spec.Framing, "--framing", f.Framing, devicefile.Framing),
		choose(&spec.Transport, "--via", f.Via, enumParser(pb.Transport_TRANSPORT_SMS, pb.Transport_TRANSPORT_HOST)),
	)
	if err != nil {
		return nil, err
	}
	switch {
	case f.Payload != nil:
		m.Payload = []byte(*f.Payload)
	case f.Hex != nil:
		err = choose(&m.Payload, "--hex", *f.Hex, textfile.Hex)
	case f.File == nil:
	case *f.File == "":
		err = usagef("--file names no file") // as with an unset variable, which must not write an empty value
	default:
		m.Payload, err = readPayload(con, *f.File)
	}
	if err == nil && f.lacksFormat(code) {
		con.progressf("warning: the payload has no format, so a device may refuse it, or answer 2.04 and write nothing; " +
			"name one with --content-format, or say --content-format none")
	}
	return spec, err
}

// lacksFormat reports whether a body goes without the format that it should have.
// Text for a POST is the arguments of an Execute, which need none.
func (f *requestFlags) lacksFormat(code pb.Code) bool {
	return f.ContentFormat == "" && (f.File != nil || f.Hex != nil || f.Payload != nil && code != pb.Code_CODE_POST)
}

// isURI reports whether an argument has a scheme. A path's first segment has no colon.
func isURI(target string) bool {
	first, _, _ := strings.Cut(target, "/")
	return strings.Contains(first, ":")
}

func (f *requestFlags) address(spec *pb.OperationSpec, m *pb.CoapMessage) error {
	switch {
	case isURI(f.Target) && f.hasDevice():
		return usagef("give a URI, or %s with a path, but not both", cmp.Or(textIf(f.selected, "devices"), "--device"))
	case isURI(f.Target):
		spec.Target = &pb.OperationSpec_Address{Address: f.Target}
		return nil
	case !f.hasDevice(), slices.Equal(f.Devices, []string{""}):
		return usagef("%q is not a URI; write coap+sms://NUMBER/PATH, or a device and a path, as in meter-7 /3/0/9", f.Target)
	}
	if len(f.Devices) == 1 {
		spec.Target = &pb.OperationSpec_Endpoint{Endpoint: f.Devices[0]}
	}
	path, query, _ := strings.Cut(f.Target, "?")
	m.Path = "/" + strings.TrimPrefix(path, "/")
	for item := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		item, err := url.PathUnescape(item)
		if err != nil {
			return usagef("the query of %q: %v", f.Target, err)
		}
		m.Queries = append(m.Queries, item)
	}
	return nil
}

func readPayload(con *console, path string) ([]byte, error) {
	from := con.stdin
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		from = file
	}
	data, err := io.ReadAll(io.LimitReader(from, maxPayload+1))
	if len(data) > maxPayload {
		return nil, fmt.Errorf("%s holds over 1 MiB, which is more than any max_body allows", path)
	}
	return data, err
}

// contentFormats are those of CoAP's registry that LwM2M uses.
var contentFormats = map[string]uint32{
	"text": 0, "textplain": 0, "link": 40, "linkformat": 40, "opaque": 42, "octetstream": 42, "cbor": 60,
	"senmljson": 110, "senmlcbor": 112, "tlv": 11542, "lwm2mtlv": 11542, "json": 11543, "lwm2mjson": 11543, "lwm2mcbor": 11544,
}

func contentFormat(text string) (*uint32, error) {
	if n, err := strconv.ParseUint(text, 10, 16); err == nil {
		return new(uint32(n)), nil
	}
	switch text {
	case "none":
		return nil, nil
	case "application/json": // not LwM2M's JSON
		return new(uint32(50)), nil
	}
	if n, ok := contentFormats[textfile.Fold(strings.TrimPrefix(strings.TrimPrefix(text, "application/"), "vnd.oma."))]; ok {
		return &n, nil
	}
	return nil, errors.New("must be a number up to 65535, or text, link, opaque, cbor, tlv, json, senml+json, senml+cbor or lwm2m+cbor")
}
