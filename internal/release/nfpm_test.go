package main

import (
	"bytes"
	"os"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

func sampleLinuxPackages(t *testing.T, linux target) []file {
	testenv.Program(t, "nfpm")
	r := sample
	r.root = testenv.Root(t)
	return must(r.linuxPackages(linux, []byte("odd"), sampleDocs))(t)
}

var packagedEverywhere = []string{
	"/usr/lib/systemd/system/lwm2m-sms.service", "/usr/share/polkit-1/rules.d/50-lwm2m-sms.rules", "/usr/share/man/man1/lwm2m-sms.1.gz",
	"/usr/share/bash-completion/completions/lwm2m-sms", "/usr/share/fish/vendor_completions.d/lwm2m-sms.fish",
	"/usr/share/doc/lwm2m-sms/LICENSE", "/usr/share/doc/lwm2m-sms/docs/how-to/install.md", "/usr/share/doc/lwm2m-sms/examples/70-lwm2m-sms.rules",
}

func TestDpkgReadsTheDeb(t *testing.T) {
	run := packed(t, sampleLinuxPackages(t, targets[2])...)
	const deb = "lwm2m-sms_1.2.3~rc.1_armhf.deb"
	contains(t, run("dpkg-deb", "--field", deb), "Package: lwm2m-sms Version: 1.2.3~rc.1 ", "Architecture: armhf", "Depends: passwd, procps", "Suggests: modemmanager")
	contains(t, run("dpkg-deb", "--info", deb, "conffiles"), "/etc/lwm2m-sms/config.yaml")
	contents := run("dpkg-deb", "--contents", deb)
	contains(t, contents, packagedEverywhere...)
	contains(t, contents, "-rwxr-xr-x root/root 3 2027-01-15 08:00 ./usr/bin/lwm2m-sms", "/usr/share/zsh/vendor-completions/_lwm2m-sms",
		"-rw-r--r-- root/root 7 2027-01-15 08:00 ./usr/share/doc/lwm2m-sms/LICENSE", "drwxr-xr-x root/root 0 2027-01-15 08:00 ./usr/share/doc/lwm2m-sms/docs/")
	run("dpkg-deb", "--raw-extract", deb, "root")
	contains(t, run("sh", "-c", "cd root && md5sum --check DEBIAN/md5sums"), "usr/bin/lwm2m-sms: OK")
}

func TestRpmReadsTheRpm(t *testing.T) {
	run := packed(t, sampleLinuxPackages(t, targets[1])...)
	query := func(format string) string {
		return run("rpm", "--dbpath", t.TempDir(), "--query", "--package", "--queryformat", format, "lwm2m-sms-1.2.3~rc.1-1.aarch64.rpm")
	}
	contains(t, query("%{NEVRA}: %{SUMMARY}; %{BUILDHOST}"), "lwm2m-sms-1.2.3~rc.1-1.aarch64: SMS gateway for LwM2M servers; localhost")
	contents := query(`[%{FILEMODES:perms} %{FILEGROUPNAME} %{FILEFLAGS:fflags} %{FILENAMES}\n]`)
	contains(t, contents, packagedEverywhere...)
	contains(t, contents, "-rwxr-xr-x root /usr/bin/lwm2m-sms", "/usr/share/zsh/site-functions/_lwm2m-sms",
		"drwxr-x--- lwm2m-sms /etc/lwm2m-sms", "-rw-r--r-- root cn /etc/lwm2m-sms/config.yaml")
}

func TestPackagesAreTheSameEachTime(t *testing.T) {
	first, second := sampleLinuxPackages(t, targets[0]), sampleLinuxPackages(t, targets[0])
	for i := range first {
		if !bytes.Equal(first[i].data, second[i].data) {
			t.Errorf("%s differs between two builds", first[i].name)
		}
	}
}

func TestCIInstallsThePinnedNfpm(t *testing.T) {
	contains(t, string(must(os.ReadFile("../../.ci/install"))(t)), pinnedNfpm)
}
