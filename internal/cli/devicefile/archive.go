package devicefile

import (
	"archive/zip"
	"bufio"
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"
)

// The limits of a workbook. excelize holds the packed file and the small parts in
// memory, with an index of the strings, and streams the large parts from temporary files.
const (
	maxPacked   = 64 << 20
	maxUnpacked = 256 << 20
	maxSheets   = 100
	maxStrings  = 2_000_000
	// maxSmallPart is the size above which a sheet or the strings are streamed.
	maxSmallPart = 1 << 20
	// maxOtherParts is for the styles and all else that is never streamed, and maxOtherTags for their XML tags.
	maxOtherParts = 16 << 20
	maxOtherTags  = 400_000
	// maxSpecialCells is for the merged cells and the formulas without a result.
	maxSpecialCells = 500_000
)

// workbook is an open .xlsx file.
type workbook struct {
	file   *excelize.File
	sheets map[string]*sheetFacts
}

// sheetFacts is what excelize does not tell of a sheet while it streams it. Columns count from 0.
type sheetFacts struct {
	rows int
	// uncalculated holds by row the columns of the formulas without a result.
	uncalculated map[int][]int
	// merged holds the cells that are merged downwards, by their first row.
	merged map[int][]mergeEnd
}

func tooLarge(format string, args ...any) error {
	return fmt.Errorf(`the workbook %s; save the sheet as "CSV UTF-8", which may be much larger`, fmt.Sprintf(format, args...))
}

func damaged(err error) error { return fmt.Errorf("the workbook is damaged or incomplete: %w", err) }

func openWorkbook(content *io.SectionReader) (*workbook, error) {
	if content.Size() > maxPacked {
		return nil, tooLarge("is larger than %d MiB", maxPacked>>20)
	}
	archive, err := zip.NewReader(content, content.Size())
	if err != nil {
		return nil, damaged(err)
	}
	if err := checkKind(archive); err != nil {
		return nil, err
	}
	s := survey{facts: map[string]*sheetFacts{}}
	packed, err := s.neededParts(archive)
	if err != nil {
		return nil, err
	}
	file, err := excelize.OpenReader(packed, excelize.Options{UnzipSizeLimit: maxUnpacked, UnzipXMLSizeLimit: maxSmallPart, ShortDatePattern: "yyyy-mm-dd"})
	if err != nil {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
		return nil, damaged(err)
	}
	return &workbook{file, s.bySheet(file)}, nil
}

func partName(f *zip.File) string { return strings.ToLower(strings.ReplaceAll(f.Name, `\`, "/")) }

// checkKind names the ZIP archives that are not .xlsx workbooks.
func checkKind(archive *zip.Reader) error {
	kind := "a ZIP archive, not an .xlsx workbook; unpack it first"
	for _, f := range archive.File {
		const saveAs = `; save it as .xlsx or as "CSV UTF-8"`
		switch name := partName(f); {
		case strings.HasPrefix(name, "xl/workbook") && strings.HasSuffix(name, ".xml"):
			return nil
		case name == "xl/workbook.bin":
			kind = "a binary .xlsb workbook" + saveAs
		case name == "content.xml":
			kind = "an OpenDocument file, such as .ods" + saveAs
		case name == "index/document.iwa":
			kind = "a Numbers document; export it as .xlsx or CSV"
		}
	}
	return errors.New("this is " + kind)
}

// survey looks through the parts of a workbook before excelize does.
type survey struct {
	// facts holds those of each sheet under the name of its part.
	facts                            map[string]*sheetFacts
	strings, otherTags, specialCells int
}

var (
	neededPart   = regexp.MustCompile(`^(\[content_types\]\.xml|_rels/\.rels|xl/(_rels/workbook[^/]*\.rels|(workbook[^/]*|styles|sharedstrings|worksheets/[^/]+)\.xml))$`)
	streamedPart = regexp.MustCompile(`^xl/(sharedstrings\.xml|worksheets/sheet)`)
)

// neededParts checks the limits, and returns the archive without its pictures, charts and the like.
func (s *survey) neededParts(archive *zip.Reader) (*bytes.Buffer, error) {
	var needed []*zip.File
	var unpacked, other uint64
	for _, f := range archive.File {
		// archive/zip fails rather than unpack more than a part declares.
		size := min(f.UncompressedSize64, maxUnpacked+1)
		unpacked += size
		if name := partName(f); neededPart.MatchString(name) {
			needed = append(needed, f)
			if !streamedPart.MatchString(name) {
				other += size
			}
		}
	}
	switch {
	case unpacked > maxUnpacked:
		return nil, tooLarge("unpacks to more than %d MiB", maxUnpacked>>20)
	case other > maxOtherParts:
		return nil, tooLarge("has more than %d MiB of styles and settings", maxOtherParts>>20)
	case len(needed) > maxSheets+6: // neededPart names six other parts
		return nil, tooLarge("has more than %d sheets", maxSheets)
	}
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	for _, f := range needed {
		if err := s.scan(f); err != nil {
			return nil, err
		}
		if err := w.Copy(f); err != nil {
			return nil, damaged(err)
		}
	}
	return &packed, w.Close()
}

// scan goes through the tags of one part. It cuts at each "<" rather than parse the XML, which is ten times as fast.
func (s *survey) scan(f *zip.File) error {
	r, err := f.Open()
	if err != nil {
		return damaged(err)
	}
	defer r.Close()
	name := partName(f)
	sheet := sheetScan{survey: s, sheetFacts: &sheetFacts{uncalculated: map[int][]int{}, merged: map[int][]mergeEnd{}}}
	isSheet, isStrings := strings.HasPrefix(name, "xl/worksheets/"), name == "xl/sharedstrings.xml"
	if isSheet {
		s.facts[name] = sheet.sheetFacts
	}
	tags := bufio.NewReaderSize(r, maxRow)
	for rowSize := 0; ; {
		text, err := tags.ReadSlice('<')
		tag := tagName(text)
		switch {
		case isSheet:
			sheet.take(tag, text)
		case !isStrings:
			s.otherTags++
		case string(tag) == "si":
			s.strings++
		}
		// excelize holds a row or a string in memory as a whole.
		rowSize += len(text)
		if string(tag) == "si" || string(tag) == "row" || !sheet.inData && !isStrings {
			rowSize = 0
		}
		switch {
		case errors.Is(err, bufio.ErrBufferFull), rowSize > maxRow:
			return tooLarge("has a row of more than %d MiB", maxRow>>20)
		case s.strings > maxStrings:
			return tooLarge("has more than %d different texts", maxStrings)
		case s.otherTags > maxOtherTags, s.specialCells > maxSpecialCells:
			return tooLarge("has too many styles, merged cells or formulas without a result")
		case errors.Is(err, io.EOF) && sheet.inData:
			return damaged(io.ErrUnexpectedEOF)
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return damaged(err)
		}
	}
}

// tagName returns the name at the start of a tag without its prefix. That of an end tag keeps its "/".
func tagName(text []byte) []byte {
	if len(text) == 0 {
		return nil
	}
	name := text[:1+max(bytes.IndexAny(text[1:], " \t\r\n/>"), 0)]
	if _, local, ok := bytes.Cut(name, []byte(":")); ok && name[0] == '/' {
		return append([]byte("/"), local...)
	} else if ok {
		return local
	}
	return name
}

// sheetScan gathers a sheet's facts from its tags.
type sheetScan struct {
	*survey
	*sheetFacts
	inData bool
	// cell is the start tag of the current cell, and open is set while that has a formula and no result.
	cell []byte
	open bool
}

var (
	rowNumber  = regexp.MustCompile(`\sr=["'](\d+)`)
	cellName   = regexp.MustCompile(`\sr=["']([A-Z]+\d+)`)
	textResult = regexp.MustCompile(`\st=["']str["']`)
	mergeRange = regexp.MustCompile(`\sref=["']([A-Z]+\d+):([A-Z]+\d+)`)
)

func (s *sheetScan) take(tag, text []byte) {
	switch string(tag) {
	case "sheetData":
		s.inData = !bytes.Contains(text, []byte("/>"))
	case "/sheetData":
		s.inData = false
	case "row":
		s.rows++
		if m := rowNumber.FindSubmatch(text); m != nil {
			s.rows, _ = strconv.Atoi(string(m[1])) // excelize refuses one that is out of range
		}
	case "c":
		s.cell = append(s.cell[:0], text...)
	case "f":
		s.open = s.inData
	case "v":
		isEmpty := bytes.HasSuffix(text, []byte("><"))
		s.open = s.open && isEmpty && !textResult.Match(s.cell)
	case "/c":
		if s.open {
			s.addUncalculated()
		}
		s.open = false
	case "mergeCell":
		s.addMerged(text)
	}
}

func (s *sheetScan) addUncalculated() {
	if m := cellName.FindSubmatch(s.cell); m != nil {
		if column, row, err := excelize.CellNameToCoordinates(string(m[1])); err == nil {
			s.uncalculated[row] = append(s.uncalculated[row], column-1)
			s.specialCells++
		}
	}
}

func (s *sheetScan) addMerged(tag []byte) {
	if m := mergeRange.FindSubmatch(tag); m != nil {
		column, first, firstErr := excelize.CellNameToCoordinates(string(m[1]))
		_, last, lastErr := excelize.CellNameToCoordinates(string(m[2]))
		if firstErr == nil && lastErr == nil && last > first {
			s.merged[first] = append(s.merged[first], mergeEnd{column - 1, last})
			s.specialCells++
		}
	}
}

// bySheet returns the facts under the names that the sheets have in the workbook.
func (s *survey) bySheet(file *excelize.File) map[string]*sheetFacts {
	var relationships struct {
		Each []struct {
			ID     string `xml:"Id,attr"`
			Target string `xml:"Target,attr"`
		} `xml:"Relationship"`
	}
	file.Pkg.Range(func(name, content any) bool {
		if data, ok := content.([]byte); ok && strings.HasPrefix(fmt.Sprint(name), "xl/_rels/") {
			_ = xml.Unmarshal(data, &relationships) // excelize has read it already
		}
		return true
	})
	all := map[string]*sheetFacts{}
	for _, sheet := range file.WorkBook.Sheets.Sheet {
		for _, r := range relationships.Each {
			if r.ID == sheet.ID {
				all[sheet.Name] = s.facts["xl/worksheets/"+path.Base(strings.ToLower(strings.ReplaceAll(r.Target, `\`, "/")))]
			}
		}
	}
	return all
}
