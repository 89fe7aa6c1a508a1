package textfile

import (
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

var (
	yamlLine   = regexp.MustCompile(`^yaml: line (\d+): (.*)`)
	yamlAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
	// hardIndent finds the no-break spaces that come with an example pasted from a web page.
	hardIndent = regexp.MustCompile(`(?m)^[ \x{A0}-]*\x{A0}|:\x{A0}`)
)

// YAML returns the root of the one document in text, or nil if it is empty.
// Callers read nodes and not decoded values, because YAML would turn
// +15105550101, 0011 and NO into something other than what was written.
func YAML(text string) (*yaml.Node, error) {
	if strings.Contains(text, "\u00A0") {
		text = hardIndent.ReplaceAllStringFunc(text, func(s string) string { return strings.ReplaceAll(s, "\u00A0", " ") })
	}
	var root *yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(text, err)
		case len(document.Content) == 0 || IsNull(document.Content[0]):
		case root != nil:
			return nil, Errorf(document.Line, "a second YAML document starts here; remove the --- to make them one")
		default:
			root = document.Content[0]
		}
	}
}

func syntaxError(text string, err error) error {
	const quoteStar = "a value that starts with * needs quotes"
	if m := yamlAnchor.FindStringSubmatch(err.Error()); m != nil {
		before, _, _ := strings.Cut(text, "*"+m[1]) // the name may be a password, and is not shown
		return Errorf(1+strings.Count(before, "\n"), quoteStar)
	}
	line, problem := 1, strings.TrimPrefix(err.Error(), "yaml: ")
	if m := yamlLine.FindStringSubmatch(err.Error()); m != nil {
		line, _ = strconv.Atoi(m[1]) // the pattern admits only digits
		problem = m[2]
	}
	// The parser names the line where the broken construct began, which may be above the tab.
	lines := strings.Split(text, "\n")
	for i := max(line-1, 0); i < min(line+2, len(lines)); i++ {
		if strings.HasPrefix(strings.TrimLeft(lines[i], " "), "\t") {
			return Errorf(i+1, "YAML is indented with spaces, and this line has a tab")
		}
	}
	if strings.Contains(problem, "alphabetic or numeric") {
		problem = quoteStar
	}
	return Errorf(line, "not valid YAML: %s", problem)
}

// IsNull reports whether a node is empty, "null" or "~".
func IsNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

// Resolve returns the node that an alias stands for, and any other as it is.
func Resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// Pair is one entry of a YAML mapping.
type Pair struct {
	Key   string
	Line  int
	Value *yaml.Node
}

// Pairs returns the entries of a mapping, followed by those that "<<" merges
// into it. A key that is written twice is an error.
func Pairs(mapping *yaml.Node) ([]Pair, error) { return pairsBy(mapping, Fold) }

// ExactPairs is Pairs for keys that users choose, where "a-b" and "AB" differ.
func ExactPairs(mapping *yaml.Node) ([]Pair, error) {
	return pairsBy(mapping, func(key string) string { return key })
}

func pairsBy(mapping *yaml.Node, fold func(string) string) ([]Pair, error) {
	var pairs []Pair
	taken := map[string]bool{}
	seen := map[*yaml.Node]bool{}
	for todo := []*yaml.Node{mapping}; len(todo) > 0; todo = todo[1:] {
		n := Resolve(todo[0])
		if seen[n] {
			continue
		}
		seen[n] = true
		if n.Kind != yaml.MappingNode {
			return nil, Errorf(n.Line, `"name: value" is expected here, with a space after the colon`)
		}
		lines := map[string]int{}
		for i := 0; i+1 < len(n.Content); i += 2 {
			key, value := n.Content[i], Resolve(n.Content[i+1])
			folded := fold(key.Value)
			switch {
			case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
				todo = append(todo, value.Content...)
			case key.Tag == "!!merge":
				todo = append(todo, value)
			case lines[folded] != 0:
				return nil, Errorf(key.Line, "this key is already given at line %d", lines[folded])
			case !taken[folded]:
				pairs = append(pairs, Pair{key.Value, key.Line, value})
				fallthrough
			default:
				lines[folded], taken[folded] = key.Line, true
			}
		}
	}
	return pairs, nil
}

// Scalar returns a single value as it was written, and "" for a null.
func Scalar(n *yaml.Node) (string, error) {
	switch n = Resolve(n); {
	case n.Kind != yaml.ScalarNode:
		return "", errors.New("takes a single value")
	case IsNull(n):
		return "", nil
	case strings.HasPrefix(n.Tag, "!") && !strings.HasPrefix(n.Tag, "!!"):
		return "", errors.New("starts with !, and so needs quotes")
	case n.Style == 0 && (strings.HasPrefix(n.Value, "“") || strings.HasPrefix(n.Value, "‘") || strings.HasPrefix(n.Value, "„")):
		return "", errors.New(`is in typographic quotes; YAML needs straight ones (")`)
	}
	return n.Value, nil
}
