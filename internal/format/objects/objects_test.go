package objects

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode"
	"unicode/utf16"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

func TestBuiltInTableIsTheRegistrys(t *testing.T) {
	for _, id := range []uint16{0, 1, 2, 3, 4, 5, 6, 7, 10, 3303, 3336} {
		definitions, err := parse(testenv.Vectors(t, fmt.Sprintf("objects/%d.xml", id)))
		if err != nil || len(definitions) != 1 {
			t.Fatalf("object %d: %v, %v", id, definitions, err)
		}
		want := definitions[0]
		if want.id != id || builtIn.Name(id) != want.name || len(want.resources) < 4 {
			t.Errorf("object %d is %q, and the registry has %v", id, builtIn.Name(id), want)
		}
		for resource, r := range want.resources {
			if got, _ := builtIn.Resource(id, resource); got != r {
				t.Errorf("/%d/%d is %v, want %v", id, resource, got, r)
			}
		}
		if own := builtInObjects[id].resources; own != nil && len(own) != len(want.resources) {
			t.Errorf("object %d has %d resources, want %d", id, len(own), len(want.resources))
		}
	}
}

const valve = `<?xml version="1.0" encoding="UTF-8"?>
<LWM2M xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
  <Object ObjectType="MODefinition">
    <Name>Valve</Name><ObjectID>33000</ObjectID><ObjectVersion>1.9</ObjectVersion>
    <Resources>
      <Item ID="1"><Name>Öffnung</Name><Operations>RW</Operations><Type>Unsigned Integer</Type><Units>/100</Units></Item>
      <Item ID="2"><Name>Flows</Name><MultipleInstances>Multiple</MultipleInstances><Type>Float</Type></Item>
      <Item ID="3"><Name>Close</Name><Operations>E</Operations><Type>String</Type></Item>
    </Resources>
  </Object>
</LWM2M>
`

var valveResources = resources{1: {"Öffnung", unsigned, "%", one}, 2: {"Flows", float, "", many}, 3: {"Close", executed, "", one}}

func changed(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(valve) }

func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestFileIsReadHoweverItWasSaved(t *testing.T) {
	wide := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(changed("UTF-8", "UTF-16"))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, content := range map[string]string{
		"plain":                valve,
		"Windows":              "\uFEFF" + changed("\n", "\r\n"),
		"UTF-16":               string(wide),
		"Latin-1":              changed("UTF-8", "ISO-8859-1", "Ö", "\xD6"),
		"Mac":                  changed("UTF-8", "macintosh", "Ö", "\x85"),
		"saved again as UTF-8": changed("UTF-8", "ISO-8859-1"),
		"loose":                "\n" + changed("Flows", "\n <![CDATA[Flows]]>&nbsp;", "Unsigned Integer", " unsigned integer ", "33000", " 33000\n"),
		"namespace":            changed("xmlns:xsi", "xmlns"),
		"twice":                valve + valve,
	} {
		c, notes, err := Load(folder(t, map[string]string{"VALVE.XML": content}))
		if err != nil || notes != nil || c.Name(33000) != "Valve" || !maps.Equal(c.objects[33000].resources, valveResources) {
			t.Errorf("%s: %v, %v", name, notes, err)
		}
	}
}

func TestFolderOfTheRegistryLoads(t *testing.T) {
	c, notes, err := Load(folder(t, map[string]string{
		"a.xml": valve, "b.xml": changed("1.9", "1.10", "Flows", "Newer"), "c.xml": changed("1.9", "1.0", "Flows", "Older"),
		"3.xml":      changed("33000", "3"),
		"Common.xml": changed("MODefinition", "CommonResources", "<ObjectID>33000</ObjectID>", "", `ID="`, `ID="700`),
		"DDF.xml":    "<DDFList></DDFList>", "._a.xml": "\x00\x05", "README.md": "#",
	}))
	if err != nil || len(notes) != 1 || !strings.Contains(notes[0], "DDF.xml is left out") {
		t.Fatalf("%v, %v", notes, err)
	}
	for path, want := range map[[2]uint16]string{{33000, 2}: "Newer", {3, 2}: "Flows", {9, 7002}: "Flows", {1, 1}: "Lifetime", {33000, 5700}: "Sensor Value"} {
		if r, _ := c.Resource(path[0], path[1]); r.Name != want {
			t.Errorf("%v is %q, want %q", path, r.Name, want)
		}
	}
	if r, _ := builtIn.Resource(3, 2); r.Name != "Serial Number" {
		t.Errorf("loading changed a built-in name to %q", r.Name)
	}
}

func TestBadFileNamesItsCause(t *testing.T) {
	for content, want := range map[string]string{
		"":                             "b.xml: it holds no <Object>",
		"404: Not Found":               "b.xml: it holds no <Object>",
		valve[:300]:                    "b.xml, line 6: this is not valid XML",
		changed("Flows", "A & B"):      "b.xml, line 7: this is not valid XML",
		changed("Ö", "\xD6"):           "b.xml, line 6: a character is in a legacy code page",
		changed("33000", "65536"):      `<ObjectID> is "65536"`,
		changed(`"2"`, `"x"`):          `object 33000: the ID of an <Item> is "x"`,
		changed(`"2"`, `"1"`):          "resource 1 is defined twice",
		changed("Float", "Double"):     `object 33000, resource 2: <Type> is "Double"`,
		changed("Flows", " "):          "resource 2: <Name> must have",
		changed("1.9", "new"):          `<ObjectVersion> is "new"`,
		changed("Float", "Integer"):    "b.xml define version 1.9 of object 33000 differently",
		strings.Repeat(" ", maxFile+1): "larger than 8 MiB",
	} {
		if _, _, err := Load(folder(t, map[string]string{"a.xml": valve, "b.xml": content})); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	if _, _, err := Load(t.TempDir()); err == nil || !strings.Contains(err.Error(), "holds no object definition") {
		t.Errorf("an empty folder gives %v", err)
	}
}

func checkNames(t *testing.T, data []byte) {
	definitions, _ := parse(data)
	for _, d := range definitions {
		for _, r := range d.resources {
			if r.Name == "" || len(r.Name) > maxName || strings.ContainsFunc(d.name+r.Name+r.Unit, func(r rune) bool { return !unicode.IsGraphic(r) }) {
				t.Fatalf("%q gives %+v", data, r)
			}
		}
	}
}

func TestDamagedFilesGivePrintableNames(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		data := []byte(valve)
		data[random.IntN(len(data))] = byte(random.Uint32())
		checkNames(t, data)
	}
}

func FuzzDefinition(f *testing.F) {
	f.Add([]byte(valve))
	f.Add([]byte(changed("Flows", "a&#x9b;&#x202e;b")))
	f.Fuzz(checkNames)
}
