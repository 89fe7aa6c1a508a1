package config

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
)

// Config holds every setting.
type Config struct {
	Bearer []string `yaml:"bearer" secret:"" placeholder:"URL" help:"Ways to send and receive SMS, such as at:///dev/ttyUSB2, smpp://user:password@host:2775 or sim://."`
	Store  string   `yaml:"store" secret:"" placeholder:"FILE|postgres://..." help:"The database: a SQLite file or a PostgreSQL URL. The default is a file in the user's state directory, or a temporary file if all bearers are simulated."`
	Listen []string `yaml:"listen" placeholder:"HOST:PORT|unix://PATH" help:"Addresses of the API. The default is a private Unix socket, or none in a plugin."`
	Bridge string   `yaml:"bridge" placeholder:"coap://HOST:PORT" help:"An LwM2M server without SMS support, to which devices appear as UDP clients."`
	HTTP   string   `yaml:"http" placeholder:"HOST:PORT" help:"Address of the status page, /metrics, /healthz and /readyz. Tokens and TLS apply as for the API."`
	Pcap   string   `yaml:"pcap" placeholder:"FILE" help:"A file to which every SMS is added, for Wireshark. It holds the messages' content."`

	Objects string `yaml:"objects" placeholder:"DIR" help:"A folder of object definitions in OMA's XML, which give values their names and types."`

	Webhook       []string `yaml:"webhook" secret:"" placeholder:"URL" help:"Receivers to which each event is posted as JSON. End a URL with #types=notice.bearer_down,sms for only those types."`
	WebhookSecret []string `yaml:"webhook_secret" secret:"" placeholder:"whsec_..." help:"The secret that signs the posts: one for all webhooks, or one for each."`

	GRPCMaxMessage int `yaml:"grpc_max_message" help:"The most bytes in one request to the API, at least 4194304. 0 is 256 MiB, or a sixteenth of the memory that ulimit -d allows if that is less."`

	HTTPAPI         bool          `yaml:"http_api" help:"Serve the API as JSON under /v1 on the http address. It needs tokens or client certificates."`
	HTTPMaxBody     int           `yaml:"http_max_body" help:"The most bytes in the body of a request to the HTTP API."`
	HTTPReadTimeout time.Duration `yaml:"http_read_timeout" help:"With http_api, the time that a client has to send its headers, and again to send its body."`

	TLSCert     string   `yaml:"tls_cert" placeholder:"FILE" help:"Certificate chain (PEM) for TLS on every TCP address."`
	TLSKey      string   `yaml:"tls_key" placeholder:"FILE" help:"Private key (PEM) of tls_cert."`
	TLSClientCA string   `yaml:"tls_client_ca" protects:"" placeholder:"FILE" help:"Authorities (PEM), one of which must have signed a caller's certificate."`
	Token       []string `yaml:"token" protects:"" secret:"" placeholder:"TOKEN" help:"Tokens for the API, one of which a caller must present. Each is SECRET, or SECRET name=NAME scope=read|wake|all."`
	TokenFile   string   `yaml:"token_file" protects:"" placeholder:"FILE" help:"A file of further tokens, one a line."`

	KeyEncryptionKey     string `yaml:"key_encryption_key" protects:"" secret:"" placeholder:"HEX" help:"32 bytes, in hex or Base64, that encrypt devices' keys in the store."`
	KeyEncryptionKeyFile string `yaml:"key_encryption_key_file" protects:"" placeholder:"FILE" help:"A file that holds key_encryption_key."`

	LogLevel     string        `yaml:"log_level" placeholder:"LEVEL" help:"The least level that is logged: debug, info, warn or error."`
	LogFormat    string        `yaml:"log_format" placeholder:"FORMAT" help:"The form of log lines: text or json. A plugin logs in go-plugin's form."`
	Trace        bool          `yaml:"trace" help:"Log what each bearer exchanges with its modem or SMSC, with PINs and passwords masked. It implies the level debug."`
	DrainTimeout time.Duration `yaml:"drain_timeout" help:"How long to wait at shutdown for the sends that are under way."`

	settings.Settings `yaml:",inline"`

	// origins tells, for errors, where each setting was given.
	origins map[string]string
	// warnings are those of the settings as they were written.
	warnings []string
	// itemOrigins does so for each item of a list in a file.
	itemOrigins map[string][]string
}

// Default returns the default settings.
func Default() *Config {
	return &Config{
		LogLevel: "info", LogFormat: "text", DrainTimeout: 30 * time.Second,
		HTTPMaxBody: 4 << 20, HTTPReadTimeout: 10 * time.Second,
		Settings: settings.Default(), origins: map[string]string{}, itemOrigins: map[string][]string{},
	}
}

// Sources are the places that settings come from.
type Sources struct {
	// File is the path of a configuration file, or empty.
	File string
	// Environ is the environment, as os.Environ returns it.
	Environ []string
	// Flags holds the values of each flag that was given, by the setting's key.
	Flags map[string][]string
	// Restored is the flag --restored. It holds for one start, so no file or variable can give it.
	Restored bool
}

// Load reads and checks the settings. Its error joins all faults, each with the
// flag, variable or line that caused it.
func Load(from Sources) (*Config, error) {
	c := Default()
	var faults []error
	if from.File != "" {
		text, err := textfile.ReadFile(from.File)
		if err != nil {
			return nil, err
		}
		faults = append(faults, c.readYAML(from.File, text))
	}
	for _, f := range fields {
		for _, entry := range from.Environ {
			if value, ok := strings.CutPrefix(entry, f.variable()+"="); ok && value != "" {
				values := []string{value}
				if f.secret && f.isList() {
					values = strings.Fields(value)
				}
				faults = append(faults, c.set(f, f.variable(), values))
			}
		}
		if values, ok := from.Flags[f.key]; ok {
			faults = append(faults, c.set(f, "--"+f.flag(), values))
			// As in --token "$UNSET", which would leave a protection off and say nothing.
			if f.protects && slices.Contains(values, "") {
				faults = append(faults, c.Fault(f.key, errors.New("is empty; leave the flag out to go without it")))
			}
		}
	}
	// A rate that is given by itself is the whole limit.
	if c.origins["inbound_rate"] != "" && c.origins["inbound_backlog"] == "" {
		c.InboundBacklog = 0
	}
	if err := errors.Join(append(faults, c.check())...); err != nil {
		return nil, err
	}
	return c, nil
}

// Fault returns err as a fault in one setting, named as the user gave it. It
// returns nil for nil.
func (c *Config) Fault(key string, err error) error {
	if err == nil {
		return nil
	}
	if origin, ok := c.origins[key]; ok {
		key = origin
	}
	return fmt.Errorf("%s: %w", key, err)
}

// ItemFault is Fault for one item of a list, which in a file may have a line of its own.
func (c *Config) ItemFault(key string, item int, err error) error {
	if origins := c.itemOrigins[key]; err != nil && item < len(origins) {
		return fmt.Errorf("%s: %w", origins[item], err)
	}
	return c.Fault(key, err)
}

// Level returns the least level that is logged.
func (c *Config) Level() slog.Level {
	var level slog.Level
	_ = level.UnmarshalText([]byte(c.LogLevel)) // check has refused all else
	return level
}

func (c *Config) check() error {
	oneOf := func(key string, value *string, choices ...string) error {
		*value = strings.ToLower(*value)
		if slices.Contains(choices, *value) {
			return nil
		}
		return c.Fault(key, fmt.Errorf("%q is not one of %s", *value, strings.Join(choices, ", ")))
	}
	faults := []error{
		oneOf("log_level", &c.LogLevel, "debug", "info", "warn", "error"),
		oneOf("log_format", &c.LogFormat, "text", "json"),
	}
	if c.GRPCMaxMessage != 0 && c.GRPCMaxMessage < 4<<20 {
		faults = append(faults, c.Fault("grpc_max_message", errors.New("must be 0, or at least 4194304")))
	}
	if c.HTTPMaxBody <= 0 {
		faults = append(faults, c.Fault("http_max_body", errors.New("must be above zero")))
	}
	if c.HTTPReadTimeout <= 0 {
		faults = append(faults, c.Fault("http_read_timeout", errors.New("must be above zero")))
	}
	c.warnings = c.Settings.Warnings()
	normalized, err := c.Normalized()
	c.Settings = normalized
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, fault := range joined.Unwrap() {
			if e, ok := errors.AsType[*settings.Error](fault); ok {
				fault = c.ItemFault(e.Key, e.Item, e.Err)
			}
			faults = append(faults, fault)
		}
	}
	return errors.Join(faults...)
}

// Warnings tells of settings that are valid, but unlikely to be meant.
func (c *Config) Warnings() []string { return c.warnings }

// Changed returns the keys of the settings in which c and other differ.
func (c *Config) Changed(other *Config) []string {
	var keys []string
	for _, f := range fields {
		if f.format(c) != f.format(other) {
			keys = append(keys, f.key)
		}
	}
	return keys
}

// Misspelt returns a warning for each variable of the environment whose name is
// close to a setting's.
func Misspelt(environ []string) []string {
	var warnings []string
	for _, entry := range environ {
		name, _, _ := strings.Cut(entry, "=")
		if rest, ok := strings.CutPrefix(name, envPrefix); ok {
			if f, found := lookup(textfile.Suggest(rest, keys())); found && f.variable() != name {
				warnings = append(warnings, fmt.Sprintf("%s is not a setting; did you mean %s?", name, f.variable()))
			}
		}
	}
	return warnings
}

// Summary returns a line for each setting that is not at its default, as it was
// understood. It shows no secret.
func (c *Config) Summary() []string {
	var lines []string
	for _, key := range c.Changed(Default()) {
		f, _ := lookup(key)
		value := f.format(c)
		if f.secret {
			value = "(given, and not shown)"
		}
		lines = append(lines, key+": "+value)
	}
	return lines
}
