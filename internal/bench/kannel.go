//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/freeport"
)

// kannelConfig keeps no log of messages, which would only slow Kannel.
const kannelConfig = `
group = core
admin-interface = 127.0.0.1
admin-port = %[1]d
admin-password = bench
smsbox-interface = 127.0.0.1
smsbox-port = %[2]d
store-type = file
store-location = %[5]q

group = smsbox
smsbox-id = bench
bearerbox-host = 127.0.0.1
sendsms-interface = 127.0.0.1
sendsms-port = %[3]d

group = sendsms-user
username = bench
password = bench

group = smsc
smsc = smpp
host = 127.0.0.1
port = %[4]d
transceiver-mode = true
smsc-username = bench
smsc-password = bench
system-type = ""
max-pending-submits = %[6]d
`

func (b *smppBench) kannel(r *run, s *sink, t *tally) (result throughput, err error) {
	bearerbox, noBearerbox := peerProgram("bearerbox", "kannel")
	smsbox, noSmsbox := peerProgram("smsbox", "kannel")
	dir, err := os.MkdirTemp(r.dir, "")
	if err := cmp.Or(noBearerbox, noSmsbox, err); err != nil {
		return result, err
	}
	port, release, err := freeport.Reserve(3)
	if err != nil {
		return result, err
	}
	defer release()
	file := filepath.Join(dir, "kannel.conf")
	config := fmt.Appendf(nil, kannelConfig, port, port+1, port+2, s.port(), filepath.Join(dir, "store"), window)
	if err := os.WriteFile(file, config, 0o600); err != nil {
		return result, err
	}
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callers, DisableCompression: true}}
	defer client.CloseIdleConnections()

	core, err := spawn(r.ctx, dir, bearerbox, "-v", "3", file)
	if err != nil {
		return result, err
	}
	defer core.kill()
	statusSays := func(words string) func() bool {
		return func() bool {
			status, _ := get(core.ctx, client, fmt.Sprintf("http://127.0.0.1:%d/status.txt?password=bench", port))
			return strings.Contains(status, words)
		}
	}
	if err := core.until("Kannel has bound", statusSays("(online ")); err != nil {
		return result, err
	}
	box, err := spawn(core.ctx, dir, smsbox, "-v", "3", file)
	if err != nil {
		return result, err
	}
	defer box.kill()
	// smsbox crashes on a message until it is ready to use its connection. It then sends its id.
	if err := box.until("smsbox has connected", statusSays("smsbox:bench")); err != nil {
		return result, err
	}

	sendsms := fmt.Sprintf("http://127.0.0.1:%d/cgi-bin/sendsms?username=bench&password=bench&from=4000&coding=1&text=%s&to=%%2B",
		port+2, url.QueryEscape(string(payload)))
	begin, before := time.Now(), core.cpu()+box.cpu()
	err = inParallel(box.ctx, callers, b.Messages, 1, func(ctx context.Context, i, _ int) error {
		answer, err := get(ctx, client, sendsms+number(t.order[i]))
		if err == nil && !strings.HasPrefix(answer, "0:") && !strings.HasPrefix(answer, "3:") {
			err = fmt.Errorf("sendsms said %q", answer)
		}
		return err
	})
	if err == nil {
		result.perSecond, err = t.rate(box.ctx, begin)
	}
	result.cpu, result.peakMB = core.cpu()+box.cpu()-before, core.peakMB()+box.peakMB()
	return result, err
}

func get(ctx context.Context, client *http.Client, address string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return "", err
	}
	answer, err := client.Do(request)
	if err != nil {
		return "", err
	}
	defer answer.Body.Close()
	body, err := io.ReadAll(answer.Body)
	return string(body), err
}
