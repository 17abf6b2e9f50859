package policy

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// In a pattern the wildcards are bytes that UTF-8 never uses. So a literal * or ?, whether it is escaped in
// the policy or comes from a variable, can't act as one.
const (
	anyRun  = "\xff"
	anyRune = "\xfe"
)

// template is a string of a policy with variables to fill in.
type template struct {
	variables []variable
	tail      string
}

type variable struct {
	before      string
	key         Key
	fallback    string
	hasFallback bool
}

func wildcards(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, "*", anyRun), "?", anyRune)
}

// parseTemplate reads the variables in text and, if wild is set, its wildcards.
func parseTemplate(text string, wild bool) (template, error) {
	var t template
	for rest := text; ; {
		literal, after, found := strings.Cut(rest, "${")
		if wild {
			literal = wildcards(literal)
		}
		t.tail += literal
		if !found {
			return t, nil
		}
		var name string
		if name, rest, found = strings.Cut(after, "}"); !found {
			return t, malformed("a variable in %q has no closing brace", text)
		}
		if name == "*" || name == "?" || name == "$" {
			t.tail += name
			continue
		}
		v, err := parseVariable(name)
		if err != nil {
			return t, err
		}
		v.before, t.tail = t.tail, ""
		t.variables = append(t.variables, v)
	}
}

// parseVariable reads `key` or `key, 'fallback'`.
func parseVariable(text string) (variable, error) {
	name, fallback, hasFallback := strings.Cut(text, ",")
	key, err := ParseKey(strings.TrimSpace(name))
	if err != nil {
		return variable{}, malformed("${%s} is not a variable", text)
	}
	if hasFallback {
		inner, opened := strings.CutPrefix(strings.TrimSpace(fallback), "'")
		var closed bool
		if fallback, closed = strings.CutSuffix(inner, "'"); !opened || !closed {
			return variable{}, malformed("the default in ${%s} must be in single quotes", text)
		}
	}
	return variable{key: key, fallback: fallback, hasFallback: hasFallback}, nil
}

// expand fills in the variables. It fails if one has no value, and the template then matches nothing.
func (t *template) expand(r *Request) (string, bool) {
	if len(t.variables) == 0 {
		return t.tail, true
	}
	var b strings.Builder
	for _, v := range t.variables {
		value := v.fallback
		if values := r.fact(v.key); len(values) == 1 || len(values) > 1 && namesCaller.has(v.key.Name) {
			value = values[0]
		} else if !v.hasFallback {
			return "", false
		}
		if !utf8.ValidString(value) {
			return "", false
		}
		b.WriteString(v.before)
		b.WriteString(value)
	}
	b.WriteString(t.tail)
	return b.String(), true
}

func (t *template) fixed() bool {
	return len(t.variables) == 0 && !strings.Contains(t.tail, anyRun) && !strings.Contains(t.tail, anyRune)
}

// match reports whether s fits the pattern. It only ever backs up to the latest anyRun, so its work is at
// most the product of the two lengths.
func match(pattern, s string) bool {
	p, i, resumeP, resumeI := 0, 0, -1, 0
	for i < len(s) {
		switch {
		case p < len(pattern) && pattern[p] == anyRun[0]:
			if p++; p == len(pattern) {
				return true
			}
			resumeP, resumeI = p, i
		case p < len(pattern) && pattern[p] == anyRune[0]:
			p, i = p+1, i+runeLength(s[i:])
		case p < len(pattern) && pattern[p] == s[i]:
			p, i = p+1, i+1
		case resumeP >= 0:
			resumeI += runeLength(s[resumeI:])
			p, i = resumeP, resumeI
		default:
			return false
		}
	}
	return strings.Count(pattern[p:], anyRun) == len(pattern)-p
}

func runeLength(s string) int {
	_, n := utf8.DecodeRuneInString(s)
	return n
}

// FoldCase returns one spelling for all the names that differ only in case. Bytes that aren't UTF-8, as a
// pattern's wildcards are, stay as they are.
func FoldCase(name string) string {
	folded := make([]byte, 0, len(name))
	for name != "" {
		c, n := utf8.DecodeRuneInString(name)
		if c == utf8.RuneError {
			folded = append(folded, name[:n]...)
		} else {
			folded = utf8.AppendRune(folded, foldRune(c))
		}
		name = name[n:]
	}
	return string(folded)
}

// foldRune returns the lower case of the first letter among those that strings.EqualFold takes for c.
func foldRune(c rune) rune {
	first := c
	for other := unicode.SimpleFold(c); other != c; other = unicode.SimpleFold(other) {
		first = min(first, other)
	}
	if unicode.SimpleFold(c) == c {
		return c // the Turkish dotted I has a lower case, i, which isn't the same letter
	}
	return unicode.ToLower(first)
}
