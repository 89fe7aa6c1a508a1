package devicefile

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// These keep one wrong column of a long file from filling the screen.
const (
	maxFaults = 20
	maxNotes  = 100
)

// pass is one reading of a file, in any format.
type pass struct {
	*Reader
	yield func(Entry, error) bool
	// lines is nil for a workbook.
	lines *textfile.Lines

	devices    int
	faults     []error
	moreFaults int
	remarks    []remark
	// ended is set when the rest of the file is not to be read, and abandoned if that is the caller's wish.
	ended, abandoned bool
}

// remark is a note with the first line that it is about, or 0, and the number of further ones.
type remark struct {
	text       string
	line, more int
}

func (p *pass) fault(err error) {
	if len(p.faults) == maxFaults {
		p.moreFaults++
	} else if at, ok := errors.AsType[*textfile.Error](err); ok {
		p.faults = append(p.faults, p.At(at.Line, at.Err))
	} else {
		p.faults = append(p.faults, fmt.Errorf("%s: %w", p.title(), err))
	}
}

// faultAt records err, if there is one, and reports whether there was none.
func (p *pass) faultAt(line int, err error) (ok bool) {
	if err != nil {
		p.fault(&textfile.Error{Line: line, Err: err})
	}
	return err == nil
}

// endAt records a fault of the whole file, which every further device would repeat.
func (p *pass) endAt(line int, err error) {
	p.faultAt(line, err)
	p.ended = true
}

func (p *pass) note(line int, text string) {
	if i := slices.IndexFunc(p.remarks, func(r remark) bool { return r.text == text }); i >= 0 {
		p.remarks[i].more++
	} else if len(p.remarks) < maxNotes {
		p.remarks = append(p.remarks, remark{text: text, line: line})
	}
}

// draft is a device whose fields are being set.
type draft struct {
	Entry
	// numberUnknown is set where the file says in so many words that there is no number.
	numberUnknown bool
}

func newDraft(line int) *draft { return &draft{Entry: Entry{Device: &pb.Device{}, Line: line}} }

// unknownNumber stands for the number of a device that has SMS in its binding and has not told its number.
const unknownNumber = "unknown"

// set gives a field its value. An exact value is not suspected of a spreadsheet's damage.
func (d *draft) set(f *Field, value string, exact bool) error {
	if f == numberField && value == unknownNumber {
		d.numberUnknown = true
		return nil
	}
	set := f.Set
	if exact && f.kind == identifier {
		set = f.set
	}
	if err := set(d.Device, value); err != nil || value == "" {
		return err
	}
	d.give(f)
	return nil
}

func (d *draft) give(f *Field) {
	if path := f.Path(); path != "security" && !slices.Contains(d.Given, path) {
		d.Given = append(d.Given, path)
	}
}

func (d *draft) lacksNumber() bool {
	return lacksNumber(d.Device) && (!d.numberUnknown || strings.Trim(d.Device.Binding, "SQ") == "")
}

// skipWithoutNumber reports whether a device is one that the user has asked to pass over.
func (p *pass) skipWithoutNumber(d *draft) bool {
	skip := p.options.SkipWithoutNumber && d.lacksNumber()
	if skip {
		p.note(d.Line, "skipped, since the number is missing")
	}
	return skip
}

// add checks a device whose fields are all set, and hands it to the caller.
func (p *pass) add(d *draft) {
	if p.lines != nil && p.lines.Guessed >= d.Line && !namesAreASCII(d.Device) {
		p.endAt(d.Line, errors.New(`a name or a password has a character in a legacy code page, and the file does not say which; `+
			`name it, such as --charset windows-1252, or save the file as UTF-8 (in Excel, "CSV UTF-8")`))
		return
	}
	if !p.faultAt(d.Line, d.check(p.options.Partial)) {
		return
	}
	for key := range d.Device.Labels {
		if isSIMSecret(key) {
			delete(d.Device.Labels, key)
			p.note(d.Line, "a label for a PIN, a PUK or a SIM's key is left out")
		}
	}
	if d.Device.Security != nil {
		d.Given = append(d.Given, "security")
	}
	p.devices++
	if !p.yield(d.Entry, nil) {
		p.ended, p.abandoned = true, true
	}
}

func (d *draft) check(partial bool) error {
	switch {
	case d.Device.Endpoint == "":
		return errNoEndpoint
	case partial && d.Device.Security.GetPlainTriggers():
		return nil
	case !partial && d.lacksNumber():
		return fmt.Errorf("%w, and --skip-without-number passes over the others", errNoNumber)
	}
	return checkSecurity(d.Device)
}

// namesAreASCII reports whether all that must match the device's own bytes reads the same in every code page.
func namesAreASCII(d *pb.Device) bool {
	names := d.Endpoint + d.Security.GetDtls().GetIdentity() + d.Security.GetPfod().GetPassword()
	return !strings.ContainsFunc(names, func(r rune) bool { return r > unicode.MaxASCII })
}

func (p *pass) finish() {
	if p.lines != nil && p.lines.Guessed != 0 && p.charset != nil {
		p.faultAt(p.lines.Guessed, fmt.Errorf("a character is not in UTF-8, which --charset %s names", p.options.Charset))
	} else if p.lines != nil && p.lines.Guessed != 0 && !p.ended {
		p.note(0, "it is not UTF-8, and is read as Windows-1252; --charset names another character set")
	}
	p.notes = nil
	for _, r := range p.remarks {
		where := p.title()
		if r.line != 0 {
			where += ", " + p.place(r.line)
		}
		if r.more != 0 {
			where += fmt.Sprintf(" and %d more", r.more)
		}
		p.notes = append(p.notes, where+": "+r.text)
	}
	if len(p.faults) == 0 && p.devices == 0 {
		p.fault(errors.New("it holds no device"))
	}
	if p.moreFaults > 0 {
		p.faults = append(p.faults, fmt.Errorf("%s: and %d more faults", p.title(), p.moreFaults))
	}
	if len(p.faults) > 0 && !p.abandoned {
		p.yield(Entry{}, errors.Join(p.faults...))
	}
}
