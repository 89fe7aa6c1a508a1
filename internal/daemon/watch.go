package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/pcap"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/web"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
)

// watchers are the operator's ways to see the gateway. Each is nil unless it was asked for.
type watchers struct {
	http    net.Listener
	metrics *web.Metrics
	capture *pcap.Capture
	taps    tap.Taps
}

// openWatchers takes the HTTP address and the capture file. closeWatchers follows it, also after an error.
func (d *daemon) openWatchers() (err error) {
	w := &d.watchers
	if d.config.HTTP != "" {
		if w.http, err = d.access.listen(d.config.HTTP); err != nil {
			return d.config.Fault("http", err)
		}
		var names []string
		for _, b := range d.bearers {
			names = append(names, b.route.Name)
		}
		w.metrics = web.NewMetrics(names)
		w.taps = append(w.taps, w.metrics.Count)
	}
	if d.config.Pcap != "" {
		if w.capture, err = pcap.Open(d.config.Pcap, d.config.Region, d.log); err != nil {
			return d.config.Fault("pcap", err)
		}
		w.taps = append(w.taps, w.capture.Record)
	}
	return nil
}

func (d *daemon) closeWatchers() {
	if d.watchers.http != nil {
		d.watchers.http.Close()
	}
	if d.watchers.capture != nil {
		d.watchers.capture.Close()
	}
}

// serveHTTP serves the metrics, the pages and the HTTP API on l, under the access rules.
func (d *daemon) serveHTTP(l net.Listener) {
	on, tcp := d.access.rules.Load().kinds(), l.Addr().Network() == "tcp"
	access := web.Access{Authorize: d.access.authorize, LoopbackOnly: tcp && !on.tokens && !on.certificates}
	s := &http.Server{
		Handler:     web.Handler(d.engine, d.watchers.metrics, access),
		ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
		// A stranger's failed handshake is no news.
		ErrorLog: slog.NewLogLogger(d.log.Handler(), slog.LevelDebug),
	}
	if d.config.HTTPAPI {
		s.Handler = d.withHTTPAPI(access)
		s.ReadHeaderTimeout = d.config.HTTPReadTimeout
	}
	url := addressOf(l)
	if tcp && on.tls {
		l, url = tls.NewListener(l, d.access.tlsConfig("http/1.1")), "https://"+url
	} else if tcp {
		url = "http://" + url
	}
	d.log.Info("serving the status page", "url", url)
	d.start(func() error {
		if err := s.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	}, func() { stopHTTP(s) })
}

// stopHTTP lets replies that are on their way get out, then breaks off what is left.
func stopHTTP(s *http.Server) {
	ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
	defer cancel()
	if s.Shutdown(ctx) != nil {
		s.Close()
	}
}
