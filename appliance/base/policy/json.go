package policy

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// Problem is the way in which a policy is wrong.
type Problem uint8

// The ways in which a policy can be wrong.
const (
	Malformed Problem = iota // JSON, but not a policy
	NotJSON
	TooLong
)

// Error says why a policy was refused.
type Error struct {
	Problem Problem
	Message string
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns fault.InvalidArgument.
func (e *Error) Unwrap() error { return fault.InvalidArgument }

func malformed(format string, args ...any) error {
	return &Error{Malformed, fmt.Sprintf(format, args...)}
}

// maxDepth is the nesting of a list of values in a condition, the deepest thing that a policy holds.
const maxDepth = 6

type nodeKind uint8

const (
	nullNode nodeKind = iota
	stringNode
	literalNode // a number, true or false
	listNode
	objectNode
)

// node is a JSON value. Decoding into structs would accept names in any case and let the last of two equal
// names win, and either could make a policy mean something other than it appears to.
type node struct {
	kind     nodeKind
	name     string // as a member of an object
	text     string
	children []node
}

func parseJSON(text []byte) (node, error) {
	if bytes.HasPrefix(text, []byte{0xff, 0xfe}) || bytes.HasPrefix(text, []byte{0xfe, 0xff}) || bytes.IndexByte(text, 0) >= 0 {
		return node{}, &Error{NotJSON, "the policy seems to be UTF-16; save it as UTF-8"}
	}
	if !utf8.Valid(text) {
		return node{}, &Error{NotJSON, "the policy is not UTF-8"}
	}
	text = bytes.TrimPrefix(text, []byte("\ufeff"))
	if err := json.Unmarshal(text, new(json.RawMessage)); err != nil {
		line := 1
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			line += bytes.Count(text[:syntax.Offset], []byte("\n"))
		}
		return node{}, &Error{NotJSON, fmt.Sprintf("the policy is not JSON: line %d: %v", line, err)}
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	return readNode(decoder, 1)
}

func readNode(d *json.Decoder, depth int) (node, error) {
	token, err := d.Token()
	switch t := token.(type) {
	case string:
		return node{kind: stringNode, text: t}, nil
	case json.Number:
		return node{kind: literalNode, text: t.String()}, nil
	case bool:
		return node{kind: literalNode, text: strconv.FormatBool(t)}, nil
	case json.Delim:
		if depth > maxDepth {
			return node{}, malformed("the policy is nested more than %d deep", maxDepth)
		}
		return readChildren(d, t == '{', depth)
	default:
		return node{}, err
	}
}

func readChildren(d *json.Decoder, named bool, depth int) (node, error) {
	n, seen := node{kind: listNode}, map[string]bool{}
	if named {
		n.kind = objectNode
	}
	for d.More() {
		var name node
		var err error
		if named {
			if name, err = readNode(d, depth); err != nil {
				return n, err
			}
			if seen[name.text] {
				return n, malformed("%q is given twice in one object", name.text)
			}
			seen[name.text] = true
		}
		child, err := readNode(d, depth+1)
		if err != nil {
			return n, err
		}
		child.name = name.text
		n.children = append(n.children, child)
	}
	_, err := d.Token()
	return n, err
}

// items returns a list's elements, or the node itself: the grammar lets one value stand for a list of one.
func (n node) items() []node {
	if n.kind == listNode {
		return n.children
	}
	return []node{n}
}

// texts returns one or more strings. With literals set, numbers and booleans count as strings.
func (n node) texts(literals bool) ([]string, error) {
	var texts []string
	for _, item := range n.items() {
		if item.kind != stringNode && (!literals || item.kind != literalNode) {
			return nil, malformed("%s must be a string or a list of strings", n.name)
		}
		texts = append(texts, item.text)
	}
	if len(texts) == 0 {
		return nil, malformed("%s is an empty list", n.name)
	}
	return texts, nil
}
