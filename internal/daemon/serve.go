package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	"github.com/lwm2msms/lwm2m-sms/internal/host/handshake"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/server"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// daemon is one run of serve.
type daemon struct {
	*plan
	sources config.Sources
	// parent is the process that started this one.
	parent   int
	logTo    io.Writer
	log      *slog.Logger
	engine   *server.Server
	health   *health.Server
	watchers watchers
	// reloadWaits is set from a SIGHUP until the reload, which cannot be done during the start.
	reloadWaits bool

	// ending takes the first cause for the run to end.
	ending chan ending
	// services counts the goroutines of start, and stops holds what ends each.
	services sync.WaitGroup
	stops    []func()
}

// ending is a cause for the run to end.
type ending struct {
	why string
	// within, unless it is zero, shortens the drain.
	within time.Duration
	err    error
}

// Serve runs the gateway until a signal, its host or ctx ends it.
func Serve(ctx context.Context, from config.Sources, version string, logTo io.Writer) error {
	// From here on a signal waits its turn, and a closed log does not kill us before the clean-up.
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer signal.Stop(signals)
	signal.Ignore(syscall.SIGPIPE)
	parent := os.Getppid()
	// The live heap is a few megabytes, at which the collector would run every
	// few hundred messages. It counts this ballast, which is never touched and so
	// never resident. Unlike a higher GOGC, that does not multiply a large import.
	defer runtime.KeepAlive(make([]byte, 16<<20))

	c, err := config.Load(from)
	if err != nil {
		return err
	}
	d := &daemon{sources: from, parent: parent, logTo: logTo, log: newLogger(logTo, c), health: health.NewServer(), ending: make(chan ending, 1)}
	for _, warning := range config.Misspelt(from.Environ) {
		d.log.Warn(warning)
	}
	if d.plan, err = newPlan(c); err != nil {
		return err
	}
	for _, warning := range d.warnings {
		d.log.Warn(warning)
	}
	// On a shared store, the bearers may all be other instances'.
	if len(d.bearers) == 0 && !store.IsPostgres(d.store) {
		return errors.New("there is no bearer; give --bearer at:///dev/ttyUSB2 for a modem, or --bearer sim:// to try it out")
	}
	// Listening comes first, so that a client that is early waits in the backlog.
	listeners, err := d.openListeners()
	defer func() {
		for _, l := range listeners {
			l.Close()
		}
	}()
	if err != nil {
		return err
	}
	defer d.closeWatchers()
	if err := d.openWatchers(); err != nil {
		return err
	}
	location, removeStore, err := d.prepareStore()
	if err != nil {
		return c.Fault("store", err)
	}
	defer removeStore()
	if err := d.openEngine(ctx, location, version, signals); err != nil {
		return err
	}
	return errors.Join(d.run(ctx, listeners, signals), d.engine.Close())
}

// openListeners returns those that it opened, also with an error.
func (d *daemon) openListeners() (listeners []net.Listener, err error) {
	addresses := d.config.Listen
	if len(addresses) == 0 && !handshake.Launched() {
		address, err := DefaultAddress()
		if err != nil {
			return nil, err
		}
		addresses = []string{address}
	}
	for _, address := range addresses {
		l, err := d.access.listen(address)
		if err != nil {
			return listeners, err
		}
		listeners = append(listeners, l)
	}
	return listeners, nil
}

func (d *daemon) openEngine(ctx context.Context, store, version string, signals <-chan os.Signal) error {
	bearers, err := openBearers(d.bearers, d.log, d.config.Trace)
	if err != nil {
		return err
	}
	d.engine, err = d.newEngine(withSimulatedClock(ctx, bearers), signals, server.Config{
		Store: store, Restored: d.sources.Restored, KeyEncryptionKey: d.key, Settings: d.config.Settings, Bearers: bearers, Logger: d.log, Version: version,
		Taps: d.watchers.taps, Webhooks: d.webhookNames(), Objects: d.objects,
	})
	if err != nil {
		return errors.Join(withoutStoreURL(err), closeBearers(bearers))
	}
	d.log.Info("started", "version", version, "store", d.storeName())
	return nil
}

const startPatience, startPause = 30 * time.Second, 500 * time.Millisecond

// newEngine tries again for a while if PostgreSQL fails in the middle of the start, as at
// a failover, or when it ends a transaction that a busy machine has kept waiting. A server
// that cannot be reached at all is more likely a mistake in the URL, and is reported at once.
// After the first failure any error is tried again, since a server that restarts gives all kinds.
func (d *daemon) newEngine(ctx context.Context, signals <-chan os.Signal, c server.Config) (*server.Server, error) {
	engine, err := server.New(ctx, c)
	if !store.IsPostgres(c.Store) || refusal.ReasonOf(err, 0) != pb.Reason_REASON_STORE_UNAVAILABLE {
		return engine, err
	}
	for end := time.Now().Add(startPatience); err != nil && time.Now().Before(end); {
		d.log.Warn("the start failed; trying again", "error", withoutStoreURL(err))
		select {
		case <-time.After(startPause):
		case <-ctx.Done():
			return nil, err
		case s := <-signals:
			if isStopSignal(s) {
				return nil, err
			}
			d.reloadWaits = d.reloadWaits || s == syscall.SIGHUP
		}
		engine, err = server.New(ctx, c)
	}
	return engine, err
}

// start runs a service until stop is called, which is after the engine has
// stopped. If it fails before then, the run ends.
func (d *daemon) start(run func() error, stop func()) {
	d.stops = append(d.stops, stop)
	d.services.Go(func() {
		if err := run(); err != nil {
			d.end(ending{why: "a service failed", err: err})
		}
	})
}

// startUntilStopped is start for a service that ends with its context.
func (d *daemon) startUntilStopped(run func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	d.start(func() error { return run(ctx) }, cancel)
}

func (d *daemon) end(e ending) {
	select {
	case d.ending <- e:
	default:
	}
}

func (d *daemon) run(ctx context.Context, listeners []net.Listener, signals <-chan os.Signal) error {
	running, stopEngine := context.WithCancel(context.WithoutCancel(ctx))
	var engine sync.WaitGroup
	engine.Go(func() { d.engine.Run(running) })

	d.health.SetServingStatus(pb.GatewayService_ServiceDesc.ServiceName, grpc_health_v1.HealthCheckResponse_SERVING)
	for _, l := range listeners {
		d.serveAPI(l)
	}
	if d.watchers.http != nil {
		d.serveHTTP(d.watchers.http)
	}
	if d.bridge != nil {
		d.serveBridge(*d.bridge)
	}
	d.serveWebhooks()
	if handshake.Launched() {
		d.servePlugin()
	}
	d.notify("READY=1")

	end := d.awaitEnd(ctx, signals)
	d.notifyStopping()
	d.log.Info("draining", "cause", end.why)
	d.health.Shutdown()
	d.drain(end.within, signals)
	stopEngine()
	engine.Wait()
	for _, stop := range slices.Backward(d.stops) {
		stop()
	}
	d.services.Wait()
	d.log.Info("stopped")
	return end.err
}

// isStopSignal is false for a plugin's SIGINT, which is a Ctrl-C meant for its host.
func isStopSignal(s os.Signal) bool {
	return s == syscall.SIGTERM || s == os.Interrupt && !handshake.Launched()
}

func (d *daemon) awaitEnd(ctx context.Context, signals <-chan os.Signal) ending {
	for {
		if d.reloadWaits {
			d.reloadWaits = false
			if err := d.reload(); err != nil {
				d.log.Error("the configuration was not reloaded", "error", err)
			}
		}
		select {
		case e := <-d.ending:
			return e
		case <-ctx.Done():
			return ending{why: "cancelled"}
		case s := <-signals:
			if isStopSignal(s) {
				return ending{why: fmt.Sprintf("signal %q", s)}
			}
			d.reloadWaits = s == syscall.SIGHUP
		}
	}
}

// drain waits for the sends under way, until its time is up or a second signal comes.
func (d *daemon) drain(within time.Duration, signals <-chan os.Signal) {
	if within == 0 || within > d.config.DrainTimeout {
		within = d.config.DrainTimeout
	}
	ctx, cancel := context.WithTimeout(context.Background(), within)
	var watch sync.WaitGroup
	watch.Go(func() {
		for ctx.Err() == nil {
			select {
			case s := <-signals:
				if isStopSignal(s) {
					cancel()
				}
			case <-ctx.Done():
			}
		}
	})
	if _, err := d.engine.Drain(ctx, &pb.DrainRequest{}); err != nil {
		d.log.Warn("stopping with sends under way; whether they went out will count as unknown")
	}
	cancel()
	watch.Wait()
}

// reloadable holds the settings that SIGHUP applies.
var reloadable = []string{
	"allow", "destinations", "budget_per_number", "budget_per_prefix", "budget_total", "inbound_rate", "inbound_backlog",
	"budget_month_per_number", "budget_month_total", "budget_lifetime",
	"tls_cert", "tls_key", "tls_client_ca", "token", "token_file",
}

func (d *daemon) reload() error {
	next, err := config.Load(d.sources)
	if err != nil {
		return err
	}
	if err := d.access.load(next); err != nil {
		return err
	}
	if err := d.engine.Reload(next.Settings); err != nil {
		return err
	}
	for _, warning := range next.Warnings() {
		d.log.Warn(warning)
	}
	if waiting := slices.DeleteFunc(next.Changed(d.config), func(key string) bool { return slices.Contains(reloadable, key) }); len(waiting) > 0 {
		d.log.Warn("these changes need a restart", "settings", waiting)
	}
	d.log.Info("reloaded the configuration")
	return nil
}
