package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxProblems bounds a report: past it, the file is probably no configuration at all.
const maxProblems = 20

// Problem is one thing wrong with a file. Its message never holds a secret.
type Problem struct {
	File    string
	Line    int // 0 if it concerns no line
	Message string
}

func (p Problem) String() string {
	if p.Line == 0 {
		return p.File + ": " + p.Message
	}
	return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
}

// Problems is all that is wrong with a file, in the order of its lines.
type Problems []Problem

func (p Problems) Error() string {
	lines := make([]string, len(p))
	for i, problem := range p {
		lines[i] = problem.String()
	}
	return strings.Join(lines, "\n")
}

// source is a file while it is being read.
type source struct {
	name     string
	folder   string
	config   *Config
	lines    map[string]int // by address
	problems Problems

	paths  []namedPath
	reads  []func()
	checks []func()
}

func (s *source) report(line int, message string) {
	if len(s.problems) < maxProblems {
		s.problems = append(s.problems, Problem{s.name, line, message})
	}
}

// run stops at the first stage that finds problems, since the next would only add noise.
func (s *source) run(stages ...func()) error {
	for _, stage := range stages {
		if len(s.problems) == 0 {
			stage()
		}
	}
	if len(s.problems) == 0 {
		return nil
	}
	slices.SortStableFunc(s.problems, func(a, b Problem) int { return cmp.Compare(a.Line, b.Line) })
	return s.problems
}

func (s *source) readNamedFiles() {
	for _, read := range s.reads {
		read()
	}
}

func (s *source) checkSections() {
	for _, check := range s.checks {
		check()
	}
}

// place is a key or an element of a list, for reporting what is wrong with it.
type place struct {
	*source
	parent  *place
	name    string // as the manual has it: tenant.user.name
	address string // with the indexes of lists: .tenant.0.user.2.name
}

func (p *place) key(key string) *place {
	return &place{p.source, p, strings.TrimPrefix(p.name+"."+key, "."), p.address + "." + key}
}

func (p *place) index(i int) *place {
	return &place{p.source, p, p.name, p.address + "." + strconv.Itoa(i)}
}

// line is that of the key or, if it isn't written, of the nearest table round it.
func (p *place) line() int {
	for ; p != nil; p = p.parent {
		if line := p.lines[p.address]; line != 0 {
			return line
		}
	}
	return 0
}

func (p *place) failf(format string, args ...any) {
	p.report(p.line(), p.name+": "+fmt.Sprintf(format, args...))
}

// require reports that a key is missing or empty unless present is true, which it returns.
func (p *place) require(key string, present bool) bool {
	if !present {
		p.key(key).failf("is required")
	}
	return present
}

// together reports one of two keys being set without the other.
func (p *place) together(a string, hasA bool, b string, hasB bool) {
	if hasA && !hasB {
		p.key(a).failf("needs %s too", b)
	} else if hasB && !hasA {
		p.key(b).failf("needs %s too", a)
	}
}

func oneOf[T ~string](at *place, value T, allowed ...T) {
	if !slices.Contains(allowed, value) {
		quoted := make([]string, len(allowed))
		for i, word := range allowed {
			quoted[i] = strconv.Quote(string(word))
		}
		at.failf("%q is not one of %s", value, strings.Join(quoted, ", "))
	}
}

// unique reports the elements of a list that repeat an earlier one's value of key.
func unique[T any](at *place, list string, elements []T, key string, value func(T) string) {
	first := map[string]*place{}
	for i, element := range elements {
		at.key(list).index(i).key(key).claim(first, value(element))
	}
}

// claim reports a value that another place has taken already. Empty values are nobody's.
func (p *place) claim(taken map[string]*place, value string) {
	if other, ok := taken[value]; ok {
		p.failf("%q is used already, on line %d", value, other.line())
	} else if value != "" {
		taken[value] = p
	}
}
