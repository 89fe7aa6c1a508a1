package main

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"os"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
)

// skopeo reads images with the library that podman loads them with, and checks each digest as it copies.
func TestSkopeoReadsTheImage(t *testing.T) {
	run := packed(t, must(sample.image("arm64", []byte("odd"), sampleDocs))(t))
	const image = "docker-archive:lwm2m-sms_1.2.3-rc.1_image_arm64.tar:lwm2m-sms:1.2.3-rc.1"
	run("skopeo", "--insecure-policy", "copy", image, "dir:copy")
	var manifest struct{ Layers []struct{ Digest string } }
	must(0, json.Unmarshal([]byte(run("skopeo", "inspect", "--raw", "dir:copy")), &manifest))(t)
	contains(t, run("skopeo", "inspect", "--config", "dir:copy"), `"architecture": "arm64"`, `"User": "65532:65532"`,
		`"Entrypoint": [ "/usr/bin/lwm2m-sms" ]`, `"Volumes": { "/var/lib/lwm2m-sms": {} }`)
	contains(t, run("tar", "--numeric-owner", "-tvf", "copy/"+strings.TrimPrefix(manifest.Layers[0].Digest, "sha256:")),
		"-rwxr-xr-x 0/0 3 2027-01-15 08:00 usr/bin/lwm2m-sms", "drwx------ 65532/65532 0 2027-01-15 08:00 var/lib/lwm2m-sms/",
		"drwxr-xr-x 0/0 0 2027-01-15 08:00 var/lib/", "drwxrwxrwt 0/0 0 2027-01-15 08:00 tmp/",
		"etc/ssl/certs/ca-certificates.crt", "usr/share/doc/lwm2m-sms/LICENSE")
}

func TestImageTrustsThePublicAuthorities(t *testing.T) {
	var names []string
	for block, rest := pem.Decode(authorities()); block != nil; block, rest = pem.Decode(rest) {
		names = append(names, must(x509.ParseCertificate(block.Bytes))(t).Subject.CommonName)
	}
	for _, want := range []string{"ISRG Root X1", "Amazon Root CA 1", "DigiCert Global Root G2"} {
		if !slices.Contains(names, want) {
			t.Errorf("%s is not among %d roots", want, len(names))
		}
	}
}

func TestComposeExampleGivesOnlySettingsThatExist(t *testing.T) {
	var compose struct {
		Services map[string]struct{ Environment map[string]string }
	}
	must(0, yaml.Unmarshal(must(os.ReadFile("../../docs/examples/compose.yaml"))(t), &compose))(t)
	var environ []string
	for name, value := range compose.Services["gateway"].Environment {
		if strings.HasPrefix(name, "LWM2M_SMS_") {
			environ = append(environ, name+"="+value)
		}
	}
	loaded := must(config.Load(config.Sources{Environ: environ}))(t)
	if len(loaded.Summary()) != len(environ) || !strings.HasPrefix(loaded.Store, "postgres://") {
		t.Errorf("%q gives only %q", environ, loaded.Summary())
	}
}
