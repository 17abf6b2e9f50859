package config

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// maxBrackets bounds how deep lists and inline tables nest.
const maxBrackets = 16

// parse returns the file's tables, and notes the line of every key.
func (s *source) parse(text []byte) map[string]any {
	var tables map[string]any
	if err := toml.Unmarshal(text, &tables); err != nil {
		s.reportSyntax(text, err)
		return nil
	}
	index := lineIndex{source: s, lengths: map[string]int{}}
	s.lines = map[string]int{}
	for offset, b := range text {
		if b == '\n' {
			index.lineEnds = append(index.lineEnds, uint32(offset))
		}
	}
	index.build(text)
	return tables
}

// beforeSections returns the keys that precede the first section, or all the text if they can't be told from it.
func beforeSections(text []byte) []byte {
	var parser unstable.Parser
	for parser.Reset(text); parser.NextExpression(); {
		if node := parser.Expression(); node.Kind != unstable.KeyValue {
			name := node.Key()
			name.Next()
			return text[:bytes.LastIndexByte(text[:name.Node().Raw.Offset], '\n')+1]
		}
	}
	return text
}

// reportSyntax doesn't quote the line, which may hold a secret.
func (s *source) reportSyntax(text []byte, err error) {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	syntax, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		s.report(0, message)
		return
	}
	line, _ := syntax.Position()
	if lines := bytes.Split(text, []byte("\n")); line >= 1 && line <= len(lines) {
		message += syntaxHint(string(lines[line-1]))
	}
	s.report(line, message)
}

func syntaxHint(line string) string {
	_, value, assigns := strings.Cut(line, "=")
	value = strings.TrimSpace(value)
	switch {
	case strings.ContainsAny(line, "“”‘’„"):
		return `; the line has typographic quotes, and TOML needs straight ones (")`
	case strings.ContainsAny(line, "\u00a0\u202f\u200b\ufeff"):
		return "; the line has a no-break or invisible space: type it again"
	case assigns && value != "" && !strings.ContainsAny(value, `"'[{`):
		return `; text, sizes and durations go in quotes, as in "4GiB", and true and false are lower case`
	}
	return ""
}

// lineIndex finds the line of each address.
type lineIndex struct {
	*source
	lineEnds []uint32
	lengths  map[string]int // of each list of tables, so far
}

func (x *lineIndex) build(text []byte) {
	var parser unstable.Parser
	parser.Reset(text)
	table := ""
	for parser.NextExpression() {
		if node := parser.Expression(); node.Kind == unstable.KeyValue {
			x.value(x.keys(table, node), node.Value(), 0)
		} else {
			table = x.keys("", node)
		}
	}
}

// keys follows a dotted key from address, into the last element of each list of tables on the way.
func (x *lineIndex) keys(address string, node *unstable.Node) string {
	for parts := node.Key(); parts.Next(); {
		address += "." + string(parts.Node().Data)
		x.note(address, parts.Node())
		if node.Kind == unstable.ArrayTable && parts.IsLast() {
			x.lengths[address]++
		}
		if length := x.lengths[address]; length > 0 {
			address += "." + strconv.Itoa(length-1)
			x.note(address, parts.Node())
		}
	}
	return address
}

func (x *lineIndex) value(address string, node *unstable.Node, depth int) {
	if depth > maxBrackets {
		return
	}
	i := 0
	for children := node.Children(); children.Next(); i++ {
		switch child := children.Node(); node.Kind {
		case unstable.InlineTable:
			x.value(x.keys(address, child), child.Value(), depth+1)
		case unstable.Array:
			element := address + "." + strconv.Itoa(i)
			x.note(element, child)
			x.value(element, child, depth+1)
		}
	}
}

func (x *lineIndex) note(address string, node *unstable.Node) {
	if _, known := x.lines[address]; !known && node.Raw.Length > 0 {
		before, _ := slices.BinarySearch(x.lineEnds, node.Raw.Offset)
		x.lines[address] = before + 1
	}
}
