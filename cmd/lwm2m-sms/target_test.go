package main

import (
	"strings"
	"testing"
)

func TestDeviceIsNamedInEveryUsualWay(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://?devices=3")
	u.run("devices", "add", "meter-1", "+15105550101")
	u.run("devices", "add", "urn:imei:490154203237518", "+15105550103")
	for line, number := range map[string]string{
		"get meter-1 /3/0/9":                  "+15105550101",
		"get +15105550101 3/0/9":              "+15105550101",
		"get -d +15105550101 /3/0/9":          "+15105550101",
		"get -d 0015105550101 /3/0/9":         "+15105550101",
		"get urn:imei:490154203237518 /3/0/9": "+15105550103",
		"get -d +15105550104 /3/0/9":          "+15105550104", // no device has it
		"put meter-1 /1/0/1 --payload 60":     "+15105550101",
		"post +15105550101 /1/0/8":            "+15105550101",
		"delete meter-1 /3303/1":              "+15105550101",
		"fetch meter-1 /3/0/0 /3/0/9":         "+15105550101",
		"fetch -d +15105550103 /3/0/0":        "+15105550103",
		"ipatch meter-1 /1/0/1=60":            "+15105550101",
		"observe meter-1 /3/0/9":              "+15105550101",
		"observe -d +15105550103 /3/0/9":      "+15105550103",
		"wake -d meter-1":                     "+15105550101",
		"wake -d +15105550103":                "+15105550103",
	} {
		op := u.objects(append(strings.Fields(line), "--no-wait")...)[0]
		action, _, _ := strings.Cut(line, " ")
		if op["number"] != number || op["action"] != action {
			t.Errorf("%s submitted %v", line, op)
		}
		if path := op["path"]; (action == "get" || action == "observe") && path != "/3/0/9" {
			t.Errorf("%s asked for %v", line, path)
		}
	}
	u.fails(1, `no device "15105550109"`, "get", "-d", "15105550109", "/3/0/9")
	u.fails(2, "too many arguments", "get", "-d", "meter-1", "/3/0/0", "/3/0/9")
	u.fails(2, "too many arguments", "get", "/3/0/0", "/3/0/9")
}
