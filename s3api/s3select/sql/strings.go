package sql

import (
	"bytes"
	"math"
	"unicode"
	"unicode/utf8"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// text returns any value as text.
func (e *env) text(v value.Value) []byte {
	if v.Textual() {
		return v.Bytes()
	}
	return e.keep(v.Append(e.scratch)).Bytes()
}

func equalFold(a []byte, b string) bool {
	for _, want := range b {
		got, n := utf8.DecodeRune(a)
		if n == 0 || got != want && unicode.ToLower(got) != unicode.ToLower(want) {
			return false
		}
		a = a[n:]
	}
	return len(a) == 0
}

func charLength(e *env, v []value.Value) value.Value {
	return value.OfInt(int64(utf8.RuneCount(e.text(v[0]))))
}

func changeCase(upper bool) function {
	convert := unicode.ToLower
	if upper {
		convert = unicode.ToUpper
	}
	return func(e *env, v []value.Value) value.Value {
		text := e.text(v[0])
		out := e.scratch
		for _, r := range string(text) {
			out = utf8.AppendRune(out, convert(r))
		}
		return e.keep(out)
	}
}

func (p *parser) concatenate(left, right node) node {
	return p.strict(func(e *env, v []value.Value) value.Value { return e.keep(v[1].Append(v[0].Append(e.scratch))) }, left, right)
}

func (p *parser) substring() node {
	arguments, separator := []node{p.expression()}, ","
	if p.expect(", FROM") == "FROM" {
		separator = "FOR"
	}
	if arguments = append(arguments, p.as(value.Int, p.expression())); p.accept(separator) {
		arguments = append(arguments, p.as(value.Int, p.expression()))
	}
	return p.strict(func(e *env, v []value.Value) value.Value {
		start, length := max(v[1].Int(), math.MinInt64+2), int64(math.MaxInt64)
		if len(v) > 2 {
			if length = v[2].Int(); length < 0 {
				return e.fail(value.Errorf("EvaluatorInvalidArguments", "the length of a SUBSTRING is %d", length))
			}
			length -= max(1-start, 0) // positions before the first count towards the length
		}
		text := e.text(v[0])
		text = text[runeOffset(text, start-1):]
		return e.texts.Of(value.String, text[:runeOffset(text, length)])
	}, arguments...)
}

func runeOffset(text []byte, runes int64) (offset int) {
	for ; runes > 0 && offset < len(text); runes-- {
		_, n := utf8.DecodeRune(text[offset:])
		offset += n
	}
	return offset
}

func (p *parser) trim() node {
	side, characters := "", constant(literalText(" "))
	if p.sees("LEADING TRAILING BOTH") {
		side = p.expect("LEADING TRAILING BOTH")
	}
	plain := p.accept("FROM")
	operand := p.expression()
	if !plain && p.accept("FROM") {
		characters, operand = operand, p.expression()
	}
	return p.strict(func(e *env, v []value.Value) value.Value {
		text, set := e.text(v[0]), e.text(v[1])
		if err := checkPattern(set); err != nil {
			return e.fail(err)
		}
		trimmed := func(r rune) bool { return bytes.ContainsRune(set, r) }
		if side != "TRAILING" {
			text = bytes.TrimLeftFunc(text, trimmed)
		}
		if side != "LEADING" {
			text = bytes.TrimRightFunc(text, trimmed)
		}
		return e.texts.Of(value.String, text)
	}, operand, characters)
}
