package main

import (
	"bytes"
	"crypto/md5"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"strings"
)

//go:embed debian
var debian embed.FS

const (
	conffile = "etc/" + program + "/config.yaml"
	docDir   = "usr/share/doc/" + program
)

// deb returns a Debian package, as deb(5) describes it.
func (r release) deb(arch string, executable []byte, docs []file) (file, error) {
	var faults []error
	from := func(source, name string, mode fs.FileMode) file {
		data, err := debian.ReadFile("debian/" + source)
		faults = append(faults, err)
		// A checkout on Windows may have CRLF, which would break the scripts.
		return file{name, mode, bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))}
	}
	content := append([]file{
		{"usr/bin/" + program, 0o755, executable},
		from("config.yaml", conffile, 0o644),
		from("lwm2m-sms.service", "usr/lib/systemd/system/lwm2m-sms.service", 0o644),
		from("50-lwm2m-sms.rules", "usr/share/polkit-1/rules.d/50-lwm2m-sms.rules", 0o644),
		from("copyright", docDir+"/copyright", 0o644),
		from("70-lwm2m-sms.rules", docDir+"/examples/70-lwm2m-sms.rules", 0o644),
	}, moveInto(docDir, docs)...)

	var sums bytes.Buffer
	kibibytes := 0
	for _, f := range content {
		kibibytes += (len(f.data) + 1023) / 1024
		if f.name != conffile {
			fmt.Fprintf(&sums, "%x  %s\n", md5.Sum(f.data), f.name)
		}
	}
	// To dpkg a hyphen starts a packager's revision, and a tilde marks a pre-release.
	version := strings.ReplaceAll(r.version, "-", "~")
	fields := from("control", "control", 0o644)
	fields.data = fmt.Appendf(nil, "Package: %s\nVersion: %s\nArchitecture: %s\nInstalled-Size: %d\n%s", program, version, arch, kibibytes, fields.data)
	control, controlErr := r.tarball(moveInto(".", []file{
		fields, {"conffiles", 0o644, []byte("/" + conffile + "\n")}, {"md5sums", 0o644, sums.Bytes()},
		from("postinst", "postinst", 0o755), from("prerm", "prerm", 0o755), from("postrm", "postrm", 0o755),
	}))
	data, dataErr := r.tarball(moveInto(".", content))

	ar := []byte("!<arch>\n")
	for _, member := range []file{{"debian-binary", 0o644, []byte("2.0\n")}, {"control.tar.gz", 0o644, control}, {"data.tar.gz", 0o644, data}} {
		ar = fmt.Appendf(ar, "%-16s%-12d%-6d%-6d100%-5o%-10d`\n", member.name, r.time.Unix(), 0, 0, uint32(member.mode), len(member.data))
		ar = append(ar, member.data...)
		if len(ar)%2 == 1 {
			ar = append(ar, '\n')
		}
	}
	return file{name: fmt.Sprintf("%s_%s_%s.deb", program, version, arch), data: ar}, errors.Join(append(faults, controlErr, dataErr)...)
}
