package sql

import (
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// reserved are the words that name a column only in double quotes or after a dot.
const reserved = "AND AS BETWEEN CASE DISTINCT ELSE ESCAPE FROM GROUP HAVING IN IS JOIN LIKE LIMIT NOT OR ORDER SELECT THEN UNION WHEN WHERE"

// parser compiles as it reads: each rule returns the closure that evaluates it.
type parser struct {
	lexer
	query *Query
	now   time.Time
	slots map[string]int
	depth int

	mayAggregate bool
	inAggregate  bool
	bareColumn   *token // the first in the select list that is outside any aggregate
}

// Compile reads a statement. UTCNOW() in it is now.
func Compile(source string, now time.Time) (*Query, error) {
	if len(source) > MaxLength {
		return nil, value.Errorf("ExpressionTooLong", "the SQL has %d bytes, and the limit is %d", len(source), MaxLength)
	}
	if !utf8.ValidString(source) {
		return nil, value.Errorf("LexerInvalidChar", "the SQL is not UTF-8")
	}
	p := parser{lexer: lexer{source: source}, query: &Query{limit: -1}, now: now, slots: make(map[string]int)}
	p.query.Grow = func(int64) error { return nil }
	p.next()
	p.statement()
	if p.err != nil {
		return nil, p.err
	}
	return p.query, nil
}

func (p *parser) statement() {
	q := p.query
	p.expect("SELECT")
	qualifier := p.selectList()
	p.expect("FROM")
	alias := p.expect("S3Object")
	if q.From = p.steps(nil, true); len(q.From) > 0 && q.From[len(q.From)-1].Name != "" {
		alias = q.From[len(q.From)-1].Name
	}
	if p.accept("AS") || p.seesName() {
		alias = p.name().Name
	}
	if p.accept("WHERE") {
		q.where = p.expression()
	}
	if p.accept("LIMIT") {
		q.limit = int64(p.count())
	}
	if p.sees("GROUP HAVING JOIN ORDER UNION ,") {
		p.failAt(p.token.offset, "UnsupportedSqlStructure", "Select has no joins, grouping, ordering or unions")
	}
	if p.accept(";"); p.token.kind != endToken {
		p.unexpected("the end of the statement")
	}
	names := func(s Step) bool { return strings.EqualFold(s.Name, alias) || strings.EqualFold(s.Name, "S3Object") }
	if qualifier != nil && !names(Step{Name: qualifier.text}) {
		p.failAt(qualifier.offset, "InvalidTableAlias", "FROM gives no alias %.40q", qualifier.text)
	}
	for i, path := range q.Columns {
		if names(path[0]) && (len(path) > 1 || !path[0].Exact) {
			q.Columns[i] = path[1:]
		}
	}
}

// selectList returns the s of s.*, if that is the list.
func (p *parser) selectList() *token {
	q, before := p.query, p.lexer
	if q.Star = p.accept("*"); q.Star {
		return nil
	}
	if first := p.next(); p.accept(".") && p.accept("*") {
		q.Star = true
		return &first
	}
	p.lexer, p.mayAggregate = before, true
	for more := true; more; more = p.accept(",") {
		item := p.expression()
		name := "_" + strconv.Itoa(len(q.items)+1)
		if p.accept("AS") || p.seesName() {
			name = p.name().Name
		} else if item.path != nil && !item.path[len(item.path)-1].Indexed {
			name = item.path[len(item.path)-1].Name
		}
		q.items, q.names = append(q.items, item), append(q.names, name)
	}
	if p.mayAggregate = false; q.aggregates != nil && p.bareColumn != nil {
		p.failAt(p.bareColumn.offset, "UnsupportedSqlStructure", "beside an aggregate, %.40q must be inside one too", p.bareColumn.text)
	}
	return nil
}

func (p *parser) seesName() bool {
	return p.token.kind == quotedToken || p.token.kind == wordToken && !p.sees(reserved)
}

func (p *parser) name() Step {
	if p.token.kind != quotedToken && p.token.kind != wordToken {
		p.unexpected("a name")
	}
	t := p.next()
	return Step{Name: t.text, Exact: t.kind == quotedToken}
}

func (p *parser) count() int {
	n, err := strconv.Atoi(p.token.text)
	if p.token.kind != numberToken || err != nil {
		p.unexpected("a whole number")
	}
	p.next()
	return n
}

func (p *parser) steps(path Path, wildcards bool) Path {
	for p.sees(". [") {
		if len(path) == MaxDepth {
			p.tooDeep()
		}
		var step Step
		bracket := p.next().text == "["
		switch {
		case wildcards && p.accept("*"):
			step = Step{Wildcard: true, Indexed: bracket}
		case !bracket:
			step = p.name()
		case p.token.kind == stringToken:
			step = Step{Name: p.next().text, Exact: true}
		default:
			step = Step{Indexed: true, Index: p.count()}
		}
		if path = append(path, step); bracket {
			p.expect("]")
		}
	}
	return path
}

func (p *parser) tooDeep() {
	p.failAt(p.token.offset, "UnsupportedSqlStructure", "expressions and paths nest at most %d deep", MaxDepth)
}

func (p *parser) column(first token) node {
	if !p.inAggregate && p.bareColumn == nil {
		p.bareColumn = &first
	}
	path := p.steps(Path{{Name: first.text, Exact: first.kind == quotedToken}}, false)
	slot, known := p.slots[path.String()]
	if !known {
		slot = len(p.query.Columns)
		p.slots[path.String()], p.query.Columns = slot, append(p.query.Columns, path)
	}
	return node{eval: func(e *env) value.Value { return e.row[slot] }, path: path, slot: slot}
}
