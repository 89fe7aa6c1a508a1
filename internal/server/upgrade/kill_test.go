//go:build linux

package upgrade

import (
	"bufio"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/server"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// addedDevices make the upgrade last long enough to be hit, and take it more than one commit.
const addedDevices = 6000

func TestUpgradeOfSQLiteSurvivesAKill(t *testing.T) {
	killUpgrades(t, func() string {
		path := filepath.Join(t.TempDir(), "store.db")
		must(t, os.WriteFile(path, readPacked(t, filepath.Join("testdata", "sqlite-1", sqliteFile)), 0o600))
		return path
	})
}

func TestUpgradeOfPostgresSurvivesAKill(t *testing.T) {
	url := testenv.StartPostgres(t, "fsync=off").NewStore()
	killUpgrades(t, func() string {
		must(t, loadDump(t, filepath.Join("testdata", "postgres-1"), url).Close(t.Context()))
		return url
	})
}

// killUpgrades times one upgrade, and then kills others at moments that are spread over that time.
func killUpgrades(t *testing.T, oldStore func() string) {
	kills, left := testenv.Scale(3, 40), map[string]int{}
	var whole time.Duration
	for kill := range 1 + kills {
		location := oldStore()
		old := database{t, location}
		old.addDevices()
		const census = "SELECT (SELECT COUNT(*) FROM devices) || ' ' || (SELECT COUNT(*) FROM keyrings) || ' ' || (SELECT COUNT(*) FROM operations WHERE %s)"
		counting := fmt.Sprintf(census, "id <= "+old.ask("SELECT MAX(id) FROM operations"))
		countingOpen := fmt.Sprintf(census, "id IN ("+old.ask("SELECT string_agg(CAST(id AS TEXT), ',') FROM operations WHERE state < 4")+")")
		before, beforeOpen := old.ask(counting), old.ask(countingOpen)
		var started bool
		if kill == 0 {
			whole, started = serveUntil(t, location, time.Hour)
		} else {
			_, started = serveUntil(t, location, whole*time.Duration(kill)/time.Duration(kills+1))
		}
		if started {
			// Until the kill arrived, retention was removing the operations that ended in the fixture's day.
			counting, before = countingOpen, beforeOpen
		}
		left[old.progress()]++
		old.finishUpgrade()
		if after := old.ask(counting); after != before {
			t.Errorf("kill %d: there were %s devices, keys and operations, and there are %s", kill, before, after)
		}
	}
	t.Logf("the kills left %v", left)
}

func fixtureKey() []byte {
	var c rig.Config
	configure(&c)
	return c.KeyEncryptionKey
}

// serveUntil runs the program, and kills it after a time or once it has started. It returns how long it ran, and whether it started.
func serveUntil(t *testing.T, location string, limit time.Duration) (ran time.Duration, started bool) {
	cmd := exec.Command(testenv.Binary(t), "serve", "--bearer", "sim://", "--listen", "127.0.0.1:0", "--store", location)
	cmd.Env = []string{"HOME=" + t.TempDir(), "LWM2M_SMS_KEY_ENCRYPTION_KEY=" + hex.EncodeToString(fixtureKey())}
	log, err := cmd.StderrPipe()
	must(t, err)
	must(t, cmd.Start())
	begin := time.Now()
	defer time.AfterFunc(limit, func() { _ = cmd.Process.Kill() }).Stop()
	var said strings.Builder
	for lines := bufio.NewScanner(io.TeeReader(log, &said)); lines.Scan(); {
		if strings.Contains(lines.Text(), "started") {
			started = true
			_ = cmd.Process.Kill()
		}
	}
	if err := cmd.Wait(); !strings.Contains(fmt.Sprint(err), "killed") {
		t.Fatalf("the program ended by itself (%v): %s", err, &said)
	}
	return time.Since(begin), started
}

// database is a store as another program sees it.
type database struct {
	t        *testing.T
	location string
}

// ask runs a statement, and returns its first value.
func (d database) ask(statement string) (answer string) {
	t := d.t
	t.Helper()
	if store.IsPostgres(d.location) {
		conn, err := pgconn.Connect(t.Context(), d.location)
		must(t, err)
		results, err := conn.Exec(t.Context(), statement).ReadAll()
		must(t, errors.Join(err, conn.Close(t.Context())))
		return string(results[0].Rows[0][0])
	}
	db, err := sql.Open("sqlite", d.location)
	must(t, err)
	defer db.Close()
	must(t, db.QueryRow(statement).Scan(&answer))
	return answer
}

// addDevices writes rows as format 1 did.
func (d database) addDevices() {
	bytes := "x'%x'"
	if store.IsPostgres(d.location) {
		bytes = `'\x%x'`
	}
	var rows []string
	for i := range addedDevices {
		endpoint := fmt.Sprint("added-", i)
		body, err := proto.Marshal(&record.Device{Api: &pb.Device{Endpoint: endpoint}})
		must(d.t, err)
		rows = append(rows, fmt.Sprintf("('%s', "+bytes+")", endpoint, body))
	}
	d.ask("INSERT INTO devices (endpoint, body) VALUES " + strings.Join(rows, ", ") + " RETURNING 1")
}

func (d database) progress() string {
	switch {
	case d.ask("SELECT MAX(version_id) FROM lwm2m_sms_version") == "1":
		return "old tables"
	case d.ask("SELECT COUNT(*) FROM devices WHERE health IS NOT NULL") == "0":
		return "new tables"
	case d.ask("SELECT COUNT(*) FROM devices WHERE health IS NULL") != "0":
		return "some rows"
	}
	return "all rows"
}

// finishUpgrade starts a gateway without running it, and holds its counts against the rows.
func (d database) finishUpgrade() {
	t := d.t
	s, err := server.New(t.Context(), server.Config{Store: d.location, KeyEncryptionKey: fixtureKey(), Settings: settings.Default()})
	must(t, err)
	status, err := s.GetStatus(t.Context(), &pb.GetStatusRequest{})
	must(t, err)
	must(t, s.Close())
	n := status.Devices
	for condition, want := range map[string]int64{
		fmt.Sprintf("devices WHERE health = %d", pb.Health_HEALTH_NEVER_HEARD): n.NeverHeard,
		"devices":                      n.NeverHeard + n.Well + n.Absent + n.Failing,
		"devices WHERE search IS NULL": 0,
		"operations WHERE state < 4":   status.Queue.OpenOperations,
		"damaged":                      0,
	} {
		if got := d.ask("SELECT COUNT(*) FROM " + condition); got != fmt.Sprint(want) {
			t.Errorf("there are %s rows of %s, want %d", got, condition, want)
		}
	}
}
