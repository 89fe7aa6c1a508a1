package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestExportIsImportedToTheSameFleet(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	const key = "c0ffee00c0ffee00c0ffee00c0ffee00"
	var rows strings.Builder
	for i := range 1001 { // more than a page
		fmt.Fprintf(&rows, "=m%04d,+1510556%04[1]d,890126000000000%04[1]d,%d\n", i, i%500)
	}
	u.run("devices", "import", u.write("fleet.csv", "endpoint,number,iccid,label.floor\n"+rows.String()))
	u.run("devices", "add", "locked", "+15105570001", "--dtls-identity", "007", "--dtls-key", key)
	client, err := plugin.Dial(t.Context(), plugin.DialConfig{Address: "unix://" + filepath.Join(u.home, "lwm2m-sms", "api.sock")})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	learned := &pb.HostRegistration{Endpoint: "learned", Registration: &pb.Registration{Location: "/rd/1", Binding: "UQS"}}
	if _, err := client.SyncRegistrations(t.Context(), &pb.SyncRegistrationsRequest{Registrations: []*pb.HostRegistration{learned}}); err != nil {
		t.Fatal(err)
	}

	first := u.start("devices", "export")
	exported := first.succeeds()
	contains(t, first.stderr.String(), "the keys and passwords of 1 device are left out")
	contains(t, exported, "\n'=m1000,'+15105561000,S,", ",'8901260000000001000,", "\nlearned,unknown,UQS,", ",dtls,,'007,")
	asYAML := u.run("devices", "export", "--yaml")
	lacks(t, exported+asYAML, "c0ffee")
	for name, text := range map[string]string{"back.csv": exported, "back.yaml": asYAML} {
		u.run("devices", "remove", "=m0007")
		contains(t, u.run("devices", "import", u.write(name, text)), "1 new")
		if u.run("devices", "export") != exported {
			t.Errorf("%s gave another fleet", name)
		}
	}
	if got := u.run("devices", "export", "--label", "floor=0"); strings.Count(got, "=m") != 3 {
		t.Errorf("the filter gave\n%s", got)
	}

	other := newUser(t)
	other.serve("--bearer", "sim://")
	other.fails(1, `"locked".*key`, "devices", "import", other.write("moved.csv", exported))
}
