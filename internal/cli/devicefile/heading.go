package devicefile

import (
	"regexp"
	"slices"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

// fieldsByName holds each field under its folded name, and under the other
// names that lists of SIM cards and devices commonly use.
var fieldsByName = func() map[string]*Field {
	all := byAlias(map[string]string{
		"endpoint": "ep endpointname endpointclientname",
		"number":   "msisdn phone phonenumber",
		"encoding": "encodings",
		"bearers":  "bearer",
		"binding":  "bindingmode",
	})
	for i := range Fields {
		all[textfile.Fold(Fields[i].Name)] = &Fields[i]
	}
	return all
}()

// likelyFields holds the headings that give a field only if no heading of fieldsByName does.
var likelyFields = byAlias(map[string]string{
	"endpoint": "lwm2mendpoint lwm2mendpointname clientendpoint clientendpointname",
	"number": "mdn mobile mobilenumber mobileno mobilephone mobilephonenumber cell cellnumber cellphone tel telephone telephonenumber " +
		"phoneno msisdnnumber simmsisdn primarymsisdn wirelessnumber rufnummer telefonnummer mobilnummer",
	"iccid": "icc simiccid iccidnumber simnumber simserial simserialnumber simcardnumber",
	"imsi":  "simimsi imsinumber primaryimsi",
	"imei":  "imeisv deviceimei modemimei imeinumber",
})

func byAlias(aliases map[string]string) map[string]*Field {
	all := map[string]*Field{}
	for i := range Fields {
		for alias := range strings.FieldsSeq(aliases[Fields[i].Name]) {
			all[alias] = &Fields[i]
		}
	}
	return all
}

var bracketed = regexp.MustCompile(`\s*[(\[][^()\[\]]*[)\]]$`)

// likelyField returns the field that a heading such as "Mobile" or "MSISDN (E.164)" probably gives.
func likelyField(heading string) *Field {
	name := textfile.Fold(bracketed.ReplaceAllString(heading, ""))
	if f := fieldsByName[name]; f != nil && (f == endpointField || f == numberField || f.kind == simID) {
		return f
	}
	return likelyFields[name]
}

// suggest returns the name of the field that word is a misspelling of, or "".
func suggest(word string) string { return textfile.Suggest(word, fieldNames) }

var fieldNames = func() (names []string) {
	for _, f := range Fields {
		names = append(names, f.Name)
	}
	return names
}()

var (
	// simSecret matches the folded headings of a SIM's PINs, PUKs and keys (3GPP TS 31.102, TS 35.206, ETSI TS 102 225).
	simSecret = regexp.MustCompile(`^(sim|card|user|default|initial|super|e|u)?` +
		`(pin|puk|chv|adm|ki|k|opc|kic|kid|kik|пин|пук)\d*(code|key|no|nr|number|nummer|value|код|码|コード)?\d*$`)
	// ourSecret matches the folded headings of what may be a key that is meant for us.
	ourSecret = regexp.MustCompile(`psk|dtls|oscore|pfod|securedpacket|presharedkey|master(secret|salt)|^(key|secret|password|salt|secured)$`)
	// anySecret matches within the folded heading of what may be a secret of any kind.
	anySecret = regexp.MustCompile(`key|secret|passw|passcode|passphrase|pwd|kennwort|salt|token|credential|puk|unblock|unlock|activationcode|matchingid|qr`)
	// secretInText matches a PIN in a free text, and an eSIM's activation code.
	secretInText = regexp.MustCompile(`(?i)(pin|puk)[ _-]?[12]?\W{0,4}(code\W{0,4}|is )?\d{4,8}\b|^LPA:1\$`)
	// headingWord splits "SimPIN2 code" into Sim, PIN and code.
	headingWord = regexp.MustCompile(`\p{Lu}+\p{Ll}*|\p{Ll}+`)
	capitals    = regexp.MustCompile(`\p{Lu}{2,}`)
)

// isSIMSecret reports whether a name is plainly that of a SIM's PIN, PUK or key.
func isSIMSecret(name string) bool {
	folded := textfile.Fold(name)
	return len(folded) > 1 && simSecret.MatchString(folded)
}

// wordsOf returns a heading as one word, and each of its words.
func wordsOf(heading string) []string {
	return slices.Concat([]string{textfile.Fold(heading)}, headingWord.FindAllString(heading, -1), capitals.FindAllString(heading, -1))
}

// maybeSecret is isSIMSecret for a heading that the user has not chosen, where doubt is enough.
func maybeSecret(heading string) bool {
	folded := textfile.Fold(heading)
	return anySecret.MatchString(folded) || ourSecret.MatchString(folded) || slices.ContainsFunc(wordsOf(heading), func(word string) bool {
		word = strings.ToLower(word)
		return simSecret.MatchString(word) || strings.HasSuffix(word, "pin") || slices.Contains([]string{"pins", "op", "nip", "pass", "pw"}, word)
	})
}
