package main

import (
	"archive/tar"
	"crypto/sha256"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/x509roots/fallback/bundle"
)

const (
	// imageUser is the user and the group of the container. Images without a distribution commonly take this number.
	imageUser   = 65532
	imageVolume = "var/lib/" + program
)

// image returns a container image of one layer, in the form of "docker save".
// It has no base, so building it takes neither a daemon nor a registry.
func (r release) image(arch string, executable []byte, docs []file) (file, error) {
	layer, err := r.tar(imageFiles(executable, docs), ownVolume)
	if err != nil {
		return file{}, err
	}
	type object = map[string]any
	config, configErr := json.Marshal(object{
		"architecture": arch,
		"os":           "linux",
		"created":      r.time,
		"rootfs":       object{"type": "layers", "diff_ids": []string{fmt.Sprintf("sha256:%x", sha256.Sum256(layer))}},
		"history":      []object{{"created": r.time, "created_by": "go run ./internal/release"}},
		"config": object{
			"User":       fmt.Sprintf("%d:%[1]d", imageUser),
			"Entrypoint": []string{"/usr/bin/" + program},
			"Cmd":        []string{"serve"},
			// These place the default store and socket. A variable for either setting would override a configuration file.
			"Env":        []string{"PATH=/usr/bin", "XDG_STATE_HOME=/var/lib", "XDG_RUNTIME_DIR=/tmp"},
			"WorkingDir": "/" + imageVolume,
			"Volumes":    object{"/" + imageVolume: object{}},
			"Labels": object{
				"org.opencontainers.image.title":    program,
				"org.opencontainers.image.version":  r.version,
				"org.opencontainers.image.licenses": "Apache-2.0",
			},
		},
	})
	configName := fmt.Sprintf("%x.json", sha256.Sum256(config))
	compressed := gzipped(layer)
	layerName := fmt.Sprintf("%x.tar.gz", sha256.Sum256(compressed))
	manifest, manifestErr := json.Marshal([]object{{"Config": configName, "RepoTags": []string{program + ":" + r.version}, "Layers": []string{layerName}}})
	archive, err := r.tar([]file{{"manifest.json", 0o644, manifest}, {configName, 0o644, config}, {layerName, 0o644, compressed}}, nil)
	name := fmt.Sprintf("%s_%s_image_%s.tar", program, r.version, arch)
	return file{name: name, data: archive}, errors.Join(configErr, manifestErr, err)
}

// imageFiles returns the image's file system. The time zones are in the program.
func imageFiles(executable []byte, docs []file) []file {
	licences := slices.DeleteFunc(slices.Clone(docs), func(f file) bool { return f.name != "LICENSE" && f.name != thirdPartyLicences })
	return append([]file{
		{"usr/bin/" + program, 0o755, executable},
		{"etc/passwd", 0o644, fmt.Appendf(nil, "root:x:0:0::/:/sbin/nologin\n%s:x:%d:%[2]d::/%s:/sbin/nologin\n", program, imageUser, imageVolume)},
		{"etc/group", 0o644, fmt.Appendf(nil, "root:x:0:\n%s:x:%d:\n", program, imageUser)},
		{"etc/ssl/certs/ca-certificates.crt", 0o644, authorities()},
		{"tmp/", 0o1777, nil},
		{imageVolume + "/", 0o700, nil},
	}, moveInto("usr/share/doc/"+program, licences)...)
}

// ownVolume gives the volume's directory to the container's user. A new volume takes its owner from there.
func ownVolume(h *tar.Header) {
	if h.Name == imageVolume+"/" {
		h.Uid, h.Gid = imageUser, imageUser
		h.Uname, h.Gname = program, program
	}
}

// authorities returns Mozilla's root certificates as PEM. The builder's own may include private ones.
func authorities() []byte {
	text := []byte("# The root certificates of Mozilla's NSS, which is under the Mozilla Public License 2.0.\n")
	for root := range bundle.Roots() {
		// PEM cannot say that a root is distrusted from some date on.
		if root.Constraint == nil {
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate})...)
		}
	}
	return text
}
