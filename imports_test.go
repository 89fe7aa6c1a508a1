package lwm2msms

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/lwm2msms/lwm2m-sms/"

// layers are in the order of docs/architecture.md, the lowest first.
var layers = []string{
	"codec", "modem", "internal/route", "internal/store",
	"internal/engine/peer", "internal/engine/outbox", "internal/engine/operation", "internal/engine/inbox",
	"internal/engine/framing", "internal/engine/protection", "internal/engine/job",
	"binding", "lwm2m", "internal/server", "internal/daemon", "internal/cli", "cmd",
}

func layerOf(path string) int {
	// The formats that are not exported belong to the codecs' layer.
	path = strings.Replace(path, module+"internal/format", module+"codec", 1)
	return slices.IndexFunc(layers, func(layer string) bool { return strings.HasPrefix(path+"/", module+layer+"/") })
}

func TestImportsRunOneWay(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./...").Output()
	if err != nil {
		t.Fatal(err)
	}
	seen := map[int]bool{}
	for line := range strings.Lines(string(out)) {
		paths := strings.Fields(line)
		own := layerOf(paths[0])
		seen[own] = true
		if own < 0 && strings.HasPrefix(paths[0], module+"internal/engine/") {
			t.Errorf("%s is in no layer", paths[0])
		}
		for _, dep := range paths[1:] {
			if own >= 0 && layerOf(dep) > own {
				t.Errorf("%s depends on %s, which lies above it", paths[0], dep)
			}
			if belowCoAP := own >= layerOf(module+"internal/engine/peer") && own <= layerOf(module+"internal/engine/inbox"); belowCoAP && strings.Contains(dep, "go-coap") {
				t.Errorf("%s depends on %s, but is to know nothing of CoAP", paths[0], dep)
			}
		}
	}
	for i, layer := range layers {
		if !seen[i] {
			t.Errorf("there is no package in %s", layer)
		}
	}
}
