package config

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

var reference = regexp.MustCompile(`\$\{(env|file):([^}]*)\}`)

// Expand replaces each ${env:NAME} and ${file:PATH} in text by what it names.
func Expand(text string) (string, error) {
	return expand(text, func(_, value, _ string) (string, error) { return value, nil })
}

// ExpandURL is Expand for a URL: a value arrives unchanged at whoever parses
// the result, whatever characters it holds. A reference at the very start is
// taken as it is, so that a whole URL can be the secret. One in the place of
// the host may bring a port and a path with it, or be a path.
func ExpandURL(text string) (string, error) { return expand(text, escapeInURL) }

var (
	inAuthority = regexp.MustCompile(`^[^/]*://[^/]*$`)
	beforeAt    = regexp.MustCompile(`^[^/?#]*@`)
	hostOrPath  = regexp.MustCompile(`^(/[^?#]*|[^?#@\s]*)$`)
	// keepDelimiters takes back the escaping of what divides hosts, ports and paths.
	keepDelimiters = strings.NewReplacer("%2F", "/", "%3A", ":", "%2C", ",", "%5B", "[", "%5D", "]")
)

// escapeInURL returns a value as it must be written between two pieces of a URL.
func escapeInURL(before, value, after string) (string, error) {
	escaped := strings.ReplaceAll(url.QueryEscape(value), "+", "%20")
	switch {
	case before == "":
		return value, nil
	case strings.ContainsAny(before, "?#"):
		return escaped, nil
	case !inAuthority.MatchString(before):
		return strings.ReplaceAll(escaped, "%2F", "/"), nil
	case beforeAt.MatchString(after), strings.HasSuffix(before, ":"):
		return escaped, nil // a user, a password or a port
	}
	return escapeHost(before, value, escaped)
}

func escapeHost(before, value, escaped string) (string, error) {
	ip, _ := netip.ParseAddr(value)
	switch {
	case strings.HasPrefix(before, "postgres") && strings.HasPrefix(value, "/"):
		return escaped, nil // PostgreSQL takes its socket's directory as the host
	case !hostOrPath.MatchString(value):
		// A password or a PIN would pass for a host or a path, which are logged.
		return "", errors.New("it stands for a host or a path, but holds a ?, #, @ or space; " +
			"write the user and the parameters in the URL, or let the reference stand for the whole URL")
	case ip.Is6() && !strings.HasSuffix(before, "["):
		return "[" + keepDelimiters.Replace(escaped) + "]", nil
	}
	return keepDelimiters.Replace(escaped), nil
}

// expand gives escape the result so far, a value, and the rest of the text without its references.
func expand(text string, escape func(before, value, after string) (string, error)) (string, error) {
	var out strings.Builder
	end := 0
	for _, at := range reference.FindAllStringSubmatchIndex(text, -1) {
		out.WriteString(text[end:at[0]])
		end = at[1]
		kind, name := text[at[2]:at[3]], text[at[4]:at[5]]
		value, err := resolve(kind, name)
		if err == nil {
			value, err = escape(out.String(), value, reference.ReplaceAllString(text[end:], ""))
		}
		if err != nil {
			return "", fmt.Errorf("${%s:%s}: %w", kind, name, err)
		}
		out.WriteString(value)
	}
	return out.String() + text[end:], nil
}

func resolve(kind, name string) (string, error) {
	if kind == "file" {
		return textfile.ReadSecret(name)
	}
	value, ok := os.LookupEnv(name)
	if !ok {
		return "", fmt.Errorf("the variable %s is not set", name)
	}
	return value, nil
}
