package main

import (
	"fmt"
	"testing"
)

// deviceXML defines the Device object anew, as a vendor might.
func deviceXML(name, kind string) string {
	return `<LWM2M><Object><Name>Device</Name><ObjectID>3</ObjectID><Resources><Item ID="9"><Name>` + name + `</Name><Type>` + kind +
		`</Type><Units>V</Units></Item></Resources></Object></LWM2M>`
}

func TestValuesHaveNamesOnATerminalAndAPipeStaysRaw(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	u.run("devices", "add", "meter-1", "+15105550101")
	if shown := u.onTerminal("get", "meter-1", "/3/0/9"); shown != "Battery Level: 100 %\r\n" {
		t.Errorf("a terminal shows %q", shown)
	}
	if piped := u.run("get", "meter-1", "/3/0/9"); piped != "100" {
		t.Errorf("a pipe gets %q", piped)
	}
	contains(t, u.onTerminal("fetch", "meter-1", "/3/0/0", "/3/0/9", "--content-format", "senml+cbor"),
		"/3/0/0  Manufacturer: Example Meters\r\n/3/0/9  Battery Level: 100 %\r\n")
	contains(t, u.onTerminal("events", "--no-follow"), "2.05 Battery Level: 100 %", "2.05 Manufacturer: Example Meters; Battery Level: 100 %")
	piped := u.run("events", "--no-follow")
	contains(t, piped, `2.05 "100"`)
	lacks(t, piped, "Battery")
	contains(t, u.run("devices", "show", "meter-1"), "Battery Level: 100 %")
	const values = "[map[name:Battery Level path:/3/0/9 type:integer unit:% value:100]]"
	if op := u.objects("queue", "list", "--all")[0]; fmt.Sprint(op["values"]) != values || op["payload"] != "100" {
		t.Errorf("the JSON is %v", op)
	}
	contains(t, u.onTerminal("observe", "meter-1", "/3/0/9", "--count", "1"), "Battery Level: 100 %\r\nBattery Level: 99 %\r\n")

	u.run("put", "meter-1", "/3/0/15", "--value", "a\x1b[2J\nb")
	contains(t, u.onTerminal("get", "meter-1", "/3/0/15"), `Timezone: a\x1b[2J\nb`)
	lacks(t, u.onTerminal("events", "--no-follow")+u.onTerminal("devices", "show", "meter-1"), "\x1b")
}

func TestValueIsWrittenByItsType(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	const uri = "coap+sms://+15105550101/3/0/9"
	u.run("put", uri, "--value", "+050")
	if got := u.run("get", uri); got != "50" {
		t.Errorf("the device was sent %q", got)
	}
	u.fails(2, `/3/0/9 \(Battery Level\) must be a whole number`, "put", uri, "--value", "true")
	u.fails(2, "has no definition.*--objects", "put", "+15105550101", "/40000/0/1", "--value", "1")
	u.fails(2, "can't be used together", "put", uri, "--value", "1", "--payload", "1")
	if all := u.objects("queue", "list", "--all"); len(all) != 2 {
		t.Errorf("a refused value was submitted: %v", all)
	}
	u.run("put", uri, "--value", "true", "--objects", u.write("3.xml", deviceXML("Charged", "Boolean")))
	if got := u.run("get", uri); got != "1" {
		t.Errorf("the device was sent %q", got)
	}
}

func TestDefinitionsComeFromTheGatewayOrTheCommand(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	const uri = "coap+sms://+15105550101/3/0/9"
	u.write("3.xml", deviceXML("Cell", "Float"))
	u.write("DDF.xml", "<DDFList/>")
	server := u.serve("--bearer", "sim://", "--objects", u.home)
	contains(t, server.stderr.String(), "DDF.xml is left out")
	u.run("put", uri, "--value", "3.6")
	contains(t, u.onTerminal("get", uri), "Cell: 3.6 V")
	contains(t, u.run("devices", "show", "+15105550101"), "Cell: 3.6 V")

	own := u.write("own.xml", deviceXML("Level", "Integer"))
	contains(t, u.onTerminal("get", uri, "--objects", own), `Level: "3.6" (does not fit its type)`)
	contains(t, u.onTerminal("events", "--no-follow", "--objects", own), `Level: "3.6"`)

	bad := u.write("bad.xml", deviceXML("Level", "Real"))
	u.fails(2, `bad.xml: object 3, resource 9: <Type> is "Real"`, "get", uri, "--objects", bad)
	u.fails(2, "--objects", "wake", "+15105550101", "--objects", own)
	u.fails(1, `--objects: .*bad.xml: object 3, resource 9`, "serve", "--bearer", "sim://", "--objects", bad)
}
