package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestSnippetsOfTheGuidesComeFromTestedCode(t *testing.T) {
	read := func(paths ...string) string {
		var words []string
		for _, path := range paths {
			text, err := os.ReadFile(filepath.Join("..", path))
			if err != nil {
				t.Fatal(err)
			}
			words = append(words, strings.Fields(string(text))...)
		}
		return strings.Join(words, " ")
	}
	for page, sources := range map[string][]string{
		"docs/how-to/write-a-host.md":           {"host-example/minimal/main.go"},
		"docs/how-to/add-sms-to-a-go-server.md": {"plugin/example_test.go"},
		"docs/how-to/use-another-language.md":   {"host-example/node/host.js"},
		"docs/how-to/add-sms-to-leshan.md": {
			"plugin/java/outside/src/main/java/example/Server.java",
			"host-example/leshan/src/main/java/io/github/lwm2msms/example/Server.java",
		},
	} {
		snippets := regexp.MustCompile("```(?:go|js|java) (.+?) ```").FindAllStringSubmatch(read(page), -1)
		if snippets == nil {
			t.Errorf("%s shows no code", page)
		}
		for _, snippet := range snippets {
			if !strings.Contains(read(sources...), snippet[1]) {
				t.Errorf("%s shows code that is not in %s: %s", page, sources, snippet[1])
			}
		}
	}
}
