package objects

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// maxName bounds a name and a unit, which go out with every value.
const maxName = 255

// errOtherXML is for a file such as the registry's index.
var errOtherXML = errors.New("it is no object definition, as its first element is not <LWM2M>")

// definition is an <Object> of a file.
type definition struct {
	object
	id uint16
	// reusable is set for the registry's list of reusable resources, which has no id.
	reusable bool
	version  [2]uint16
}

// The elements of OMA's LWM2M.xsd that are read.
type (
	xmlObject struct {
		Kind    string    `xml:"ObjectType,attr"`
		ID      string    `xml:"ObjectID"`
		Name    string    `xml:"Name"`
		Version string    `xml:"ObjectVersion"`
		Items   []xmlItem `xml:"Resources>Item"`
	}
	xmlItem struct {
		ID         string `xml:"ID,attr"`
		Name       string `xml:"Name"`
		Operations string `xml:"Operations"`
		Instances  string `xml:"MultipleInstances"`
		Type       string `xml:"Type"`
		Units      string `xml:"Units"`
	}
)

var declaredEncoding = regexp.MustCompile(`^\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)["']`)

// fromCodePage returns a file in UTF-8, if it is in a code page that it declares.
// An editor that saves as UTF-8 leaves the declaration as it was, so such a file stays.
func fromCodePage(data []byte) []byte {
	declared := declaredEncoding.FindSubmatch(data)
	if declared == nil || utf8.Valid(data) {
		return data
	}
	page, err := htmlindex.Get(string(declared[1]))
	if err != nil {
		return data
	}
	decoded, err := page.NewDecoder().Bytes(data)
	if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
		return data
	}
	return decoded
}

// parse returns the definitions in a file.
func parse(data []byte) ([]definition, error) {
	content, err := textfile.Decode(fromCodePage(data))
	if err != nil {
		return nil, err
	}
	decoder := xml.NewDecoder(strings.NewReader(content))
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	decoder.Entity = xml.HTMLEntity
	elements, err := readObjects(decoder)
	if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
		return nil, textfile.Errorf(syntax.Line, "this is not valid XML: %s", syntax.Msg)
	}
	if err != nil {
		return nil, err
	}
	var all []definition
	for _, element := range elements {
		d, err := element.definition()
		if err != nil {
			return nil, err
		}
		all = append(all, d)
	}
	return all, nil
}

// readObjects reads to the end, since files may have been joined.
func readObjects(decoder *xml.Decoder) (all []xmlObject, err error) {
	for {
		var root struct {
			XMLName xml.Name
			Objects []xmlObject `xml:"Object"`
		}
		err := decoder.Decode(&root)
		switch {
		case errors.Is(err, io.EOF) && len(all) == 0:
			return nil, errors.New("it holds no <Object>")
		case errors.Is(err, io.EOF):
			return all, nil
		case err != nil:
			return nil, err
		case !strings.EqualFold(root.XMLName.Local, "LWM2M"):
			return nil, errOtherXML
		}
		all = append(all, root.Objects...)
	}
}

func (x xmlObject) definition() (d definition, err error) {
	d.reusable = x.Kind == "CommonResources"
	subject := "the reusable resources"
	if !d.reusable {
		err = x.readHead(&d)
		if err != nil {
			return d, err
		}
		subject = fmt.Sprint("object ", d.id)
	}
	d.resources = resources{}
	for _, item := range x.Items {
		id, err := parseID(item.ID)
		if err != nil {
			return d, fmt.Errorf("%s: the ID of an <Item> %w", subject, err)
		}
		r, err := item.resource()
		if err != nil {
			return d, fmt.Errorf("%s, resource %d: %w", subject, id, err)
		}
		if earlier, seen := d.resources[id]; seen && earlier != r {
			return d, fmt.Errorf("%s: resource %d is defined twice", subject, id)
		}
		d.resources[id] = r
	}
	return d, nil
}

func (x xmlObject) readHead(d *definition) (err error) {
	d.id, err = parseID(x.ID)
	if err != nil {
		return fmt.Errorf("<ObjectID> %w", err)
	}
	d.name, err = parseName(x.Name)
	if err != nil {
		return fmt.Errorf("object %d: %w", d.id, err)
	}
	major, minor, _ := strings.Cut(cmp.Or(oneLine(x.Version), "1.0"), ".")
	for i, part := range []string{major, cmp.Or(minor, "0")} {
		d.version[i], err = parseID(part)
		if err != nil {
			return fmt.Errorf("object %d: <ObjectVersion> is %.40q, which is no version such as 1.1", d.id, x.Version)
		}
	}
	return nil
}

var types = map[string]pb.ValueType{
	"string": text, "integer": integer, "unsignedinteger": unsigned, "float": float, "boolean": boolean,
	"opaque": opaque, "time": instant, "objlnk": link, "corelnk": pb.ValueType_VALUE_TYPE_CORELNK,
}

func (x xmlItem) resource() (r Resource, err error) {
	r.Name, err = parseName(x.Name)
	if err != nil {
		return r, err
	}
	r.Multiple = textfile.Fold(x.Instances) == "multiple"
	r.Unit = Unit(x.Units)
	if len(r.Unit) > maxName {
		return r, fmt.Errorf("<Units> has more than %d bytes", maxName)
	}
	// Some files give a type to a resource that is executed.
	if textfile.Fold(x.Operations) == "e" {
		return r, nil
	}
	r.Type = types[textfile.Fold(x.Type)]
	if r.Type == executed {
		return r, fmt.Errorf("<Type> is %.40q, which is none of String, Integer, Unsigned Integer, Float, Boolean, Opaque, Time, Objlnk and Corelnk", x.Type)
	}
	return r, nil
}

// Unit returns a unit of SenML (RFC 8798) as people write it.
func Unit(written string) string {
	unit := oneLine(written)
	if unit == "/100" {
		return "%"
	}
	return unit
}

func parseID(written string) (uint16, error) {
	id, err := strconv.ParseUint(oneLine(written), 10, 16)
	if err != nil {
		return 0, fmt.Errorf("is %.40q, which is no number from 0 to 65535", written)
	}
	return uint16(id), nil
}

func parseName(written string) (string, error) {
	name := oneLine(written)
	if name == "" || len(name) > maxName {
		return "", fmt.Errorf("<Name> must have from 1 to %d bytes", maxName)
	}
	return name, nil
}

// oneLine turns each run of spaces and invisible characters into one space.
func oneLine(s string) string {
	return strings.Join(strings.FieldsFunc(s, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) }), " ")
}
