//go:build linux

package upgrade

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// dumpedSchema is the first that a testenv.Postgres makes.
const dumpedSchema = "store1"

func TestWorkInReleasedPostgresStoreIsFinished(t *testing.T) {
	eachFixture(t, "postgres", func(t *testing.T, folder string) {
		ctx := t.Context()
		postgres := testenv.StartPostgres(t, "fsync=off")
		url := postgres.NewStore()
		conn := loadDump(t, folder, url)
		checkCensus(t, folder, func(table string) [][]byte {
			rows, err := conn.Query(ctx, "SELECT body FROM "+dumpedSchema+"."+table)
			must(t, err)
			all, err := pgx.CollectRows(rows, pgx.RowTo[[]byte])
			must(t, err)
			return all
		})
		must(t, conn.Close(ctx))
		finish(t, folder, inVirtualTime(postgres, url))
	})
}

// loadDump replaces the schema of a URL with a fixture's, and returns a connection.
func loadDump(t *testing.T, folder, url string) *pgx.Conn {
	conn, err := pgx.Connect(t.Context(), url)
	must(t, err)
	dump := string(readPacked(t, filepath.Join(folder, postgresFile)))
	_, err = conn.Exec(t.Context(), "DROP SCHEMA "+dumpedSchema+" CASCADE;"+dump)
	must(t, err)
	// The crashed instance's lease is the one time that is on the server's clock. It has lapsed.
	_, err = conn.Exec(t.Context(), "UPDATE "+dumpedSchema+".lwm2m_sms_instances SET renewed = now(), lease = '0'")
	must(t, err)
	return conn
}

// unportable matches the lines of a dump that only psql, or only some versions of the server, take.
var unportable = regexp.MustCompile(`(?m)^(\\|SET transaction_timeout).*\n`)

func TestWritePostgresFixture(t *testing.T) {
	folder := newFolder(t, "postgres")
	postgres := testenv.StartPostgres(t, "fsync=off")
	config := inVirtualTime(postgres, postgres.NewStore())
	url := "postgres://sms:" + testenv.PostgresPassword + "@" + postgres.Address + "/postgres"
	pgDump := testenv.Program(t, "pg_dump")
	writeFixture(t, folder, config, func() {
		dump, err := exec.Command(pgDump, "--inserts", "--no-owner", "--schema", dumpedSchema, url).Output()
		must(t, err)
		writePacked(t, filepath.Join(folder, postgresFile), unportable.ReplaceAll(dump, nil))
	})
}

// inVirtualTime returns the configuration of a rig that uses a real server under testing/synctest.
func inVirtualTime(postgres *testenv.Postgres, url string) rig.Config {
	// With a long lease, a day takes few heartbeats.
	return rig.Config{Store: url + "&lease=1h", DialStore: func(context.Context, string, string) (net.Conn, error) {
		server, err := net.Dial("tcp", postgres.Address)
		if err != nil {
			return nil, err
		}
		near, far := net.Pipe()
		go relay(far, server)
		return near, nil
	}}
}

// relay passes a client's requests to the server, and the answers back. It waits
// on the socket only while an answer is due, and else on the pipe. So virtual
// time stands still during a query, and passes while the connection is idle.
func relay(client, server net.Conn) {
	defer client.Close()
	defer server.Close()
	// A pipe hands over a whole write if there is room, and pgx writes a request at once.
	request := make([]byte, 1<<20)
	for {
		n, err := client.Read(request)
		if err != nil {
			return
		}
		_, err = server.Write(request[:n])
		if err != nil {
			return
		}
		answer, err := readAnswer(server)
		if err != nil {
			return
		}
		_, err = client.Write(answer)
		if err != nil {
			return
		}
	}
}

// readAnswer reads messages until it is the client's turn (PostgreSQL's manual, "Message Formats").
func readAnswer(server io.Reader) (answer []byte, err error) {
	const readyForQuery, authentication, sasl, saslContinue = 'Z', 'R', 10, 11
	for {
		header := make([]byte, 5)
		_, err = io.ReadFull(server, header)
		if err != nil {
			return nil, err
		}
		body := make([]byte, binary.BigEndian.Uint32(header[1:])-4)
		_, err = io.ReadFull(server, body)
		if err != nil {
			return nil, err
		}
		answer = append(append(answer, header...), body...)
		if header[0] == readyForQuery || header[0] == authentication && (body[3] == sasl || body[3] == saslContinue) {
			return answer, nil
		}
	}
}
