package sql

import (
	"bytes"
	"unicode/utf8"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// anyRune stands for _ in a pattern's segment. No UTF-8 has this byte.
const anyRune = 0xff

// pattern is the segments between the % of a LIKE. Taking the first place where
// each fits is always right, so a match never goes back over a segment.
type pattern [][]byte

func compilePattern(text, escape []byte) (pattern, error) {
	if err := checkPattern(text); err != nil {
		return nil, err
	}
	if utf8.RuneCount(escape) > 1 {
		return nil, value.Errorf("LikeInvalidInputs", "ESCAPE takes one character, not %.20q", escape)
	}
	segments := pattern{nil}
	for len(text) > 0 {
		last, n := &segments[len(segments)-1], 1
		switch {
		case len(escape) > 0 && bytes.HasPrefix(text, escape):
			text = text[len(escape):]
			if _, n = utf8.DecodeRune(text); n == 0 {
				return nil, value.Errorf("LikeInvalidInputs", "the pattern ends in its escape character")
			}
			*last = append(*last, text[:n]...)
		case text[0] == '%':
			segments = append(segments, nil)
		case text[0] == '_':
			*last = append(*last, anyRune)
		default:
			*last = append(*last, text[0])
		}
		text = text[n:]
	}
	return segments, nil
}

func checkPattern(text []byte) error {
	if len(text) > MaxPattern {
		return value.Errorf("EvaluatorInvalidArguments", "a pattern has %d bytes, and the limit is %d", len(text), MaxPattern)
	}
	return nil
}

func (p pattern) matches(text []byte) bool {
	text, ok := cutSegment(text, p[0])
	if !ok || len(p) == 1 {
		return ok && len(text) == 0
	}
	for _, segment := range p[1 : len(p)-1] {
		if text, ok = findSegment(text, segment); !ok {
			return false
		}
	}
	last, start := p[len(p)-1], len(text)
	for range utf8.RuneCount(last) {
		_, n := utf8.DecodeLastRune(text[:start])
		start -= n
	}
	_, ok = cutSegment(text[start:], last)
	return ok
}

// cutSegment returns what follows the segment, if text starts with it.
func cutSegment(text, segment []byte) ([]byte, bool) {
	for _, c := range segment {
		n := 1
		if len(text) == 0 || c != anyRune && c != text[0] {
			return nil, false
		} else if c == anyRune {
			_, n = utf8.DecodeRune(text)
		}
		text = text[n:]
	}
	return text, true
}

func findSegment(text, segment []byte) ([]byte, bool) {
	if bytes.IndexByte(segment, anyRune) < 0 {
		_, rest, found := bytes.Cut(text, segment)
		return rest, found
	}
	for i, c := range text {
		if utf8.RuneStart(c) {
			if rest, ok := cutSegment(text[i:], segment); ok {
				return rest, true
			}
		}
	}
	return nil, false
}

func (p *parser) like(operand, text, escape node) node {
	var kept pattern // only a constant one, whose size the length of the statement bounds
	fixed := text.constant && escape.constant
	return p.strict(func(e *env, v []value.Value) value.Value {
		compiled := kept
		if compiled == nil {
			var err error
			if compiled, err = compilePattern(e.text(v[1]), e.text(v[2])); err != nil {
				return e.fail(err)
			}
			if fixed {
				kept = compiled
			}
		}
		return value.OfBool(compiled.matches(e.text(v[0])))
	}, operand, text, escape)
}
