package server_test

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/server"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// manyDevices is more than PutDevices sets in one transaction.
const manyDevices = 2100

func fleetName(i int) string   { return fmt.Sprintf("m%05d", i) }
func fleetNumber(i int) string { return fmt.Sprintf("+151055%05d", 60000+i) }

// newFleet returns devices that have the numbers of their indexes, or of those in order.
func newFleet(size int, order ...int) []*pb.Device {
	devices := make([]*pb.Device, size)
	for i := range devices {
		devices[i] = &pb.Device{Endpoint: fleetName(i), Number: fleetNumber(i), Binding: "UQS"}
		if i < len(order) {
			devices[i].Number = fleetNumber(order[i])
		}
	}
	return devices
}

// storedNumbers returns the number of each stored device, by its endpoint.
func storedNumbers(t testing.TB, api pb.GatewayServiceServer) map[string]string {
	t.Helper()
	numbers := map[string]string{}
	for token, more := "", true; more; more = token != "" {
		page, err := api.ListDevices(t.Context(), &pb.ListDevicesRequest{PageSize: 1000, PageToken: token})
		if err != nil {
			t.Fatal(err)
		}
		for _, d := range page.Devices {
			numbers[d.Endpoint] = d.Number
		}
		token = page.NextPageToken
	}
	return numbers
}

func hasFleet(t *testing.T, r *rig.Rig, want []*pb.Device) {
	t.Helper()
	numbers := storedNumbers(t, r)
	same(t, "the devices", len(numbers), len(want))
	for _, d := range want {
		same(t, "the number of "+d.Endpoint, numbers[d.Endpoint], d.Number)
	}
}

func nothingIsStaged(t *testing.T, r *rig.Rig) {
	t.Helper()
	synctest.Wait()
	r.Stop()
	defer r.Start()
	db, err := sql.Open("sqlite", r.Config.Store)
	r.Must(err)
	defer db.Close()
	var rows int
	r.Must(db.QueryRow("SELECT COUNT(*) FROM staged_devices").Scan(&rows))
	same(t, "the staged devices", rows, 0)
}

// openImport is a call of ImportDevices.
type openImport struct {
	pb.GatewayService_ImportDevicesClient
	cancel func()
}

// beginImport sends devices, and asks for their check.
func beginImport(t *testing.T, r *rig.Rig, devices []*pb.Device) openImport {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	stream, err := r.Client().ImportDevices(ctx)
	r.Must(err)
	req := &pb.ImportDevicesRequest{Step: pb.ImportStep_IMPORT_STEP_CHECK}
	for _, d := range devices {
		req.Devices = append(req.Devices, &pb.ImportedDevice{Device: d})
	}
	r.Must(stream.Send(req))
	return openImport{stream, cancel}
}

func (o openImport) reaches(t *testing.T, state pb.ImportState) *pb.ImportDevicesResponse {
	t.Helper()
	got, err := o.Recv()
	if err != nil || got.State != state {
		t.Fatalf("got %v, %v; want %v", got, err, state)
	}
	return got
}

func checkedImport(t *testing.T, r *rig.Rig, devices []*pb.Device) openImport {
	t.Helper()
	o := beginImport(t, r, devices)
	o.reaches(t, pb.ImportState_IMPORT_STATE_CHECKED)
	return o
}

func (o openImport) commit() error {
	_ = o.Send(&pb.ImportDevicesRequest{Step: pb.ImportStep_IMPORT_STEP_COMMIT}) // Recv tells why it fails
	for {
		if got, err := o.Recv(); err != nil || got.State == pb.ImportState_IMPORT_STATE_DONE {
			return err
		}
	}
}

func TestImportRefusesWhatPutDevicesDoes(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		holder := &pb.Device{Endpoint: "holder", Number: "+15105550101"}
		r.Provision(holder)
		for want, last := range map[string]*pb.Device{
			`"m00003": it is given twice map[index:600 other_index:3]`:        {Endpoint: fleetName(3), Number: "+15105550177"},
			`+15105560003 belongs to "m00003" map[index:600 other_index:3]`:   {Endpoint: "a", Number: "0015105560003"},
			`"a": the number +15105550101 belongs to "holder" map[index:600]`: {Endpoint: "a", Number: holder.Number},
			`"a": there is no bearer "none" map[index:600]`:                   {Endpoint: "a", Number: "+15105550177", Bearers: []string{"none"}},
			`device "": the endpoint name is missing map[index:600]`:          {},
		} {
			devices := append(newFleet(600), last)
			_, importErr := beginImport(t, r, devices).Recv()
			_, putErr := r.PutDevices(t.Context(), &pb.PutDevicesRequest{Devices: devices})
			for _, err := range []error{importErr, putErr} {
				s := status.Convert(err)
				names(t, fmt.Sprint(s.Message(), " ", s.Details()[0].(*errdetails.ErrorInfo).Metadata), want)
			}
			hasFleet(t, r, []*pb.Device{holder})
		}
		nothingIsStaged(t, r)
	})
}

func TestImportWithoutACommitLeavesNothing(t *testing.T) {
	for name, end := range map[string]func(*rig.Rig, openImport){
		"the stream ends":      func(r *rig.Rig, o openImport) { r.Must(o.CloseSend()) },
		"the stream breaks":    func(_ *rig.Rig, o openImport) { o.cancel() },
		"the gateway restarts": func(r *rig.Rig, _ openImport) { r.Restart() },
		"the caller is silent": func(r *rig.Rig, o openImport) {
			rig.Pass(10*time.Minute + time.Second)
			err := o.commit()
			if plugin.ReasonOf(err) != pb.Reason_REASON_IMPORT_ABORTED {
				r.Must(fmt.Errorf("the commit gave %v", status.Convert(err)))
			}
			names(t, err.Error(), "silent for 10m0s, which is the setting import_timeout")
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
				end(r, checkedImport(t, r, newFleet(600)))
				nothingIsStaged(t, r)
				hasFleet(t, r, nil)
				r.Must(checkedImport(t, r, newFleet(3)).commit())
				hasFleet(t, r, newFleet(3))
			})
		})
	}
}

func TestSecondImportWaitsForTheFirst(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		first, second := checkedImport(t, r, newFleet(2)), beginImport(t, r, newFleet(3, 1, 0))
		second.reaches(t, pb.ImportState_IMPORT_STATE_WAITING)
		r.Must(first.commit())
		same(t, "the new devices", second.reaches(t, pb.ImportState_IMPORT_STATE_CHECKED).Created, 1)
		r.Must(second.commit())
		hasFleet(t, r, newFleet(3, 1, 0))
	})
}

func TestCallBeforeTheCommitAbortsAnImportOnlyIfTheyMeet(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(newFleet(1)...)
		for _, call := range []func() (any, error){
			func() (any, error) {
				return r.PutDevices(t.Context(), &pb.PutDevicesRequest{Devices: []*pb.Device{{Endpoint: "thief", Number: fleetNumber(2)}}})
			},
			func() (any, error) {
				return r.UpdateDevice(t.Context(), &pb.UpdateDeviceRequest{Device: fleetName(0), Settings: &pb.Device{Hold: true}})
			},
			func() (any, error) {
				return r.DeleteDevice(t.Context(), &pb.DeleteDeviceRequest{Device: fleetNumber(0)})
			},
		} {
			o := checkedImport(t, r, newFleet(3))
			_, err := call()
			r.Must(err)
			names(t, fmt.Sprint(o.commit()), "another call has changed")
			_, _ = r.DeleteDevice(t.Context(), &pb.DeleteDeviceRequest{Device: "thief"}) // only the first call makes it
		}
		o, bystander := checkedImport(t, r, newFleet(3)), &pb.Device{Endpoint: "bystander", Number: "+15105550101"}
		r.Provision(bystander)
		// A number that a device has only registered gives way.
		_, err := r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{Location: "/rd/1", Request: &pb.CoapMessage{
			Code: pb.Code_CODE_POST, Path: "/rd", Queries: []string{"ep=learned", "sms=" + fleetNumber(1)[1:]},
		}})
		r.Must(err)
		same(t, "the learned number", storedNumbers(t, r)["learned"], fleetNumber(1))
		r.Must(o.commit())
		hasFleet(t, r, append(newFleet(3), bystander, &pb.Device{Endpoint: "learned"}))
	})
}

func TestCommittedImportComesBeforeLaterCallsAndOutlivesARestart(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(newFleet(2, 1, 0)...)
		r.Stop()
		// A gateway that is not run commits an import, and applies none of it.
		s, err := server.New(t.Context(), server.Config{Store: r.Config.Store, Settings: settings.Default()})
		r.Must(err)
		ctx, cancel := context.WithCancel(t.Context())
		want, ended := newFleet(manyDevices), make(chan error)
		go func() {
			_, err := s.PutDevices(ctx, &pb.PutDevicesRequest{Devices: newFleet(manyDevices)})
			ended <- err
		}()
		synctest.Wait()
		same(t, "the devices so far", len(storedNumbers(t, s)), 2)

		_, err = s.PutDevices(ctx, &pb.PutDevicesRequest{Devices: []*pb.Device{{Endpoint: "thief", Number: fleetNumber(7)}}})
		r.Refusal(err, pb.Reason_REASON_NUMBER_IN_USE, fleetName(7))
		want[0].Number = "+15105550101"
		_, err = s.UpdateDevice(ctx, &pb.UpdateDeviceRequest{Device: fleetNumber(0), Settings: &pb.Device{Number: want[0].Number}})
		r.Must(err)
		_, err = s.DeleteDevice(ctx, &pb.DeleteDeviceRequest{Device: fleetName(manyDevices - 1)})
		r.Must(err)
		cancel()
		same(t, "the end of the call", <-ended, context.Canceled)
		r.Must(s.Close())

		r.Start()
		nothingIsStaged(t, r)
		hasFleet(t, r, want[:manyDevices-1])
	})
}

func TestImportMovesNumbersInAnyOrder(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		const size = 1600
		r.Provision(newFleet(size)...)
		waiting := map[int]int64{}
		for i := 0; i < size; i += 97 {
			spec := rig.Request(fleetName(i), pb.Code_CODE_GET, "/3/0/9", "")
			spec.NoWake = true
			waiting[i] = r.Do(spec)
		}
		shifted := make([]int, size)
		for i := range shifted {
			shifted[i] = (i + 1) % size
		}
		for _, order := range [][]int{shifted, rand.New(rand.NewPCG(1, 2)).Perm(size)} {
			r.Must(checkedImport(t, r, newFleet(size, order...)).commit())
			hasFleet(t, r, newFleet(size, order...))
			for i, id := range waiting {
				op := r.Operation(id)
				same(t, "a waiting operation", fmt.Sprintln(op.State, op.Number), fmt.Sprintln(pb.OperationState_OPERATION_STATE_QUEUED, fleetNumber(order[i])))
			}
		}
		r.Cost(0)
	})
}

func TestStagedKeysAreEncrypted(t *testing.T) {
	for _, kek := range [][]byte{nil, []byte("a key that encrypts keys")} {
		rig.Test(t, rig.Config{KeyEncryptionKey: kek}, func(t *testing.T, r *rig.Rig) {
			checkedImport(t, r, []*pb.Device{configuredMeter()})
			files, err := filepath.Glob(r.Config.Store + "*")
			r.Must(err)
			found := false
			for _, file := range files {
				data, err := os.ReadFile(file)
				r.Must(err)
				found = found || bytes.Contains(data, []byte(dtlsKey))
			}
			same(t, "whether the key is on the disk", found, kek == nil)
		})
	}
}
