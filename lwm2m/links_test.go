package lwm2m

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func FuzzLinks(f *testing.F) {
	f.Add([]byte(`</lwm2m>;rt="oma.lwm2m",</lwm2m/1/1>`))
	f.Add([]byte(`<//>;rt=oma.lwm2m,</1/65536>`))
	f.Fuzz(func(t *testing.T, links []byte) {
		root := rootPath(links)
		if root != "" && (root[0] != '/' || strings.HasSuffix(root, "/")) || len(root) > 1+maxRootPath || root != strings.ToValidUTF8(root, "") {
			t.Fatalf("the root path is %q", root)
		}
		objects, _ := registeredObjects(links)
		for i, o := range objects {
			if o.Id > 0xFFFF || i > 0 && o.Id <= objects[i-1].Id || !utf8.ValidString(o.Version) {
				t.Fatalf("the objects are %v", objects)
			}
		}
		if instance, _ := serverInstance(links); instance > 0xFFFF {
			t.Fatalf("the instance is %d", instance)
		}
	})
}
