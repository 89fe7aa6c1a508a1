package webhook

import (
	"crypto/hmac"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"hash"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"
)

// TwilioSignature returns the X-Twilio-Signature of a call.
func TwilioSignature(token, target string, posted url.Values) string {
	mac := hmac.New(sha1.New, []byte(token))
	mac.Write([]byte(target))
	for _, name := range slices.Sorted(maps.Keys(posted)) {
		for _, value := range slices.Sorted(slices.Values(posted[name])) {
			mac.Write([]byte(name + value))
		}
	}
	return base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

var vonageMACs = map[string]func() hash.Hash{"md5": md5.New, "sha1": sha1.New, "sha256": sha256.New, "sha512": sha512.New}

// VonageSignature returns the sig field in lower case. A method that names no
// HMAC means "md5hash", Vonage's default.
func VonageSignature(method, secret string, values url.Values) string {
	var text []byte
	blank := strings.NewReplacer("&", "_", "=", "_")
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if name != "sig" {
			text = append(text, "&"+name+"="+blank.Replace(values.Get(name))...)
		}
	}
	h, ok := vonageMACs[method]
	if !ok {
		sum := md5.Sum(append(text, secret...))
		return hex.EncodeToString(sum[:])
	}
	mac := hmac.New(h, []byte(secret))
	mac.Write(text)
	return hex.EncodeToString(mac.Sum(nil))
}

// clockTolerance is how long after its expiry a token is still taken.
const clockTolerance = 5 * time.Minute

var jwtMACs = map[string]func() hash.Hash{"HS256": sha256.New, "HS384": sha512.New384, "HS512": sha512.New}

// JWTClaims are the times of a JSON Web Token (RFC 7519 §4.1), in seconds since 1970, or 0.
type JWTClaims struct {
	Expires float64 `json:"exp"`
	Issued  float64 `json:"iat"`
}

// ClaimsOf reads a token without checking it. What is no JWT has no claims.
func ClaimsOf(token string) (claims JWTClaims) {
	readJWT(token, 1, &claims)
	return claims
}

func readJWT(token string, part int, into any) {
	if parts := strings.Split(token, "."); len(parts) == 3 {
		data, _ := base64.RawURLEncoding.DecodeString(parts[part])
		_ = json.Unmarshal(data, into) // a fault leaves it empty
	}
}

// SignJWT appends the signature to a token's header and claims. It returns "" if the algorithm is no HMAC.
func SignJWT(algorithm, key, unsigned string) string {
	h, ok := jwtMACs[algorithm]
	if !ok {
		return ""
	}
	mac := hmac.New(h, []byte(key))
	mac.Write([]byte(unsigned))
	return unsigned + "." + base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

// VerifyJWT reports whether a token is signed with a key, and has not expired.
func VerifyJWT(token, key string, now time.Time) bool {
	var header struct {
		Algorithm string `json:"alg"`
	}
	readJWT(token, 0, &header)
	end := strings.LastIndex(token, ".")
	if end < 0 || !Equal(token, SignJWT(header.Algorithm, key, token[:end])) {
		return false
	}
	expires := ClaimsOf(token).Expires
	return expires == 0 || float64(now.Add(-clockTolerance).Unix()) < expires
}
