package main

import (
	"fmt"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

func TestPackagedManualHasNoDeadLink(t *testing.T) {
	files := must(manual(os.DirFS(testenv.Root(t))))(t)
	// places holds each file, each folder, and each heading of a page.
	places := map[string]bool{}
	for _, f := range files {
		for name := f.name; name != "."; name = path.Dir(name) {
			places[name] = true
		}
		for _, anchor := range anchors(f) {
			places[f.name+"#"+anchor] = true
		}
	}
	checked := 0
	for _, page := range files {
		for _, link := range localLinks(page) {
			place := link.Path
			if path.Ext(place) == ".md" && link.Fragment != "" {
				place += "#" + link.Fragment
			}
			if !places[place] {
				t.Errorf("%s links to %s, which does not exist", page.name, place)
			}
			checked++
		}
	}
	if checked < 100 || !places["proto/lwm2msms/v1/gateway.proto"] {
		t.Errorf("only %d links were found, or the API's definition is missing", checked)
	}
}

// anchors returns the names that GitHub gives to a page's headings.
func anchors(page file) (names []string) {
	text := regexp.MustCompile("(?ms)^```.*?^```").ReplaceAllString(string(page.data), "")
	seen := map[string]int{}
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(text, -1) {
		name := regexp.MustCompile(`\]\(.*?\)|[^\pL\pN _-]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		name = strings.ReplaceAll(name, " ", "-")
		seen[name]++
		if seen[name] > 1 {
			name = fmt.Sprint(name, "-", seen[name]-1)
		}
		names = append(names, name)
	}
	return names
}

func checkout(page string) fstest.MapFS {
	root := fstest.MapFS{"docs/how-to/deep/page.md": {Data: []byte(page)}, "example/README.md": {Data: []byte("[more](../more.txt)")}}
	for name := range strings.FieldsSeq(`LICENSE README.md more.txt unlinked.go logo.png main.go docs/.page.swp
		proto/lwm2msms/v1/a.proto proto/lwm2msms/v1/a.pb.go example/src/A.java example/target/A.class`) {
		root[name] = &fstest.MapFile{}
	}
	return root
}

func TestManualTakesWhatItsPagesLinkTo(t *testing.T) {
	page := "[`a`](../../../example/src/A.java) [b](../../../example/) [c](https://example.org/x) [d](#top) `f[T](x)`\n" +
		"```go\ng[T](y)\n```\n<img alt=\"\" src=\"../../../logo.png\">\n[e]: ../../../main.go#L3\n"
	var names []string
	for _, f := range must(manual(checkout(page)))(t) {
		names = append(names, f.name)
	}
	slices.Sort(names)
	want := "LICENSE README.md docs/how-to/deep/page.md example/README.md example/src/A.java logo.png main.go more.txt proto/lwm2msms/v1/a.proto"
	if got := strings.Join(names, " "); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestDeadLinkStopsTheRelease(t *testing.T) {
	for _, target := range []string{"gone.md", "../../../gone.go", "../../../../outside.md", "100%.md"} {
		if _, err := manual(checkout("[a](" + target + ")")); err == nil || !strings.Contains(err.Error(), "page.md has a dead link") {
			t.Errorf("%s gave %v", target, err)
		}
	}
}
