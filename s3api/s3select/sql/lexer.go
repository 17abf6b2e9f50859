package sql

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

type tokenKind uint8

const (
	endToken tokenKind = iota
	wordToken
	quotedToken // "a name"
	stringToken
	timeToken // `2026-01-31T`
	numberToken
	symbolToken
)

type token struct {
	kind   tokenKind
	text   string
	offset int
}

// lexer has one token of lookahead. After its first failure it is at the end,
// so that the parser unwinds without checking at every step.
type lexer struct {
	source string
	at     int
	token  token
	err    error
}

func (l *lexer) failAt(offset int, code, format string, args ...any) {
	if l.err == nil {
		place := utf8.RuneCountInString(l.source[:offset]) + 1
		l.err = value.Errorf(code, "at character %d of the SQL: %s", place, value.Errorf(code, format, args...))
	}
	l.at, l.token = len(l.source), token{offset: len(l.source)}
}

func (l *lexer) unexpected(wanted string) {
	if l.token.kind == endToken {
		l.failAt(l.token.offset, "ParseUnexpectedToken", "expected %s, but the statement ends", wanted)
	} else {
		l.failAt(l.token.offset, "ParseUnexpectedToken", "expected %s, but found %.40q", wanted, l.token.text)
	}
}

// next returns the token at hand, and reads the one after it.
func (l *lexer) next() token {
	current := l.token
	l.skipBlank()
	start, rest := l.at, l.source[l.at:]
	r, _ := utf8.DecodeRuneInString(rest)
	kind, length := symbolToken, 1
	switch {
	case rest == "":
		kind, length = endToken, 0
	case r == '\'' || r == '"' || r == '`':
		l.quoted(rest[:1])
		return current
	case isDigit(rest, 0) || r == '.' && isDigit(rest, 1):
		kind, length = numberToken, numberLength(rest)
	case isWordRune(r):
		kind, length = wordToken, len(rest)-len(strings.TrimLeftFunc(rest, isWordRune))
	case len(rest) > 1 && oneOf(rest[:2], "<= >= <> != ||"):
		length = 2
	case !strings.ContainsRune("()[],.;*+-/%=<>", r):
		l.failAt(start, "LexerInvalidChar", "%q has no meaning here", r)
		return current
	}
	l.token, l.at = token{kind, rest[:length], start}, start+length
	return current
}

func (l *lexer) skipBlank() {
	for {
		rest := strings.TrimLeftFunc(l.source[l.at:], func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' })
		l.at = len(l.source) - len(rest)
		if strings.HasPrefix(rest, "--") {
			_, rest, _ = strings.Cut(rest, "\n")
		} else if !strings.HasPrefix(rest, "/*") {
			return
		} else if _, after, closed := strings.Cut(rest[2:], "*/"); closed {
			rest = after
		} else {
			return
		}
		l.at = len(l.source) - len(rest)
	}
}

func (l *lexer) quoted(quote string) {
	start := l.at
	for l.at++; ; l.at++ {
		n := strings.Index(l.source[l.at:], quote)
		if n < 0 {
			l.failAt(start, "LexerInvalidLiteral", "this %s is never closed", quote)
			return
		}
		if l.at += n + 1; !strings.HasPrefix(l.source[l.at:], quote) {
			break
		}
	}
	kind := [...]tokenKind{quotedToken, stringToken, timeToken}[strings.Index("\"'`", quote)]
	l.token = token{kind, strings.ReplaceAll(l.source[start+1:l.at-1], quote+quote, quote), start}
}

func isDigit(s string, i int) bool { return i < len(s) && s[i]-'0' <= 9 }

func isWordRune(r rune) bool {
	return r == '_' || r == '$' || unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mark)
}

// numberLength takes in adjoining letters too, so that 1x is an error and not 1 AS x.
func numberLength(s string) int {
	for i, r := range s {
		if !isWordRune(r) && r != '.' && (r != '-' && r != '+' || s[i-1]|0x20 != 'e') {
			return i
		}
	}
	return len(s)
}

// oneOf reports whether word is in a list that spaces divide, whatever its case.
func oneOf(word, list string) bool {
	for item := range strings.SplitSeq(list, " ") {
		if strings.EqualFold(word, item) {
			return true
		}
	}
	return false
}

// sees reports whether the token at hand is one of these keywords or symbols.
func (l *lexer) sees(list string) bool {
	return (l.token.kind == wordToken || l.token.kind == symbolToken) && oneOf(l.token.text, list)
}

func (l *lexer) accept(text string) bool {
	found := l.sees(text)
	if found {
		l.next()
	}
	return found
}

// expect reads one of these keywords or symbols, and returns it in upper case.
// After a failure it returns the first, so that callers need no other case.
func (l *lexer) expect(list string) string {
	if !l.sees(list) {
		l.unexpected(strings.ReplaceAll(list, " ", " or "))
		first, _, _ := strings.Cut(list, " ")
		return strings.ToUpper(first)
	}
	return strings.ToUpper(l.next().text)
}
