package sql

import (
	"strings"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

type evaluator func(*env) value.Value

// node is a compiled expression.
type node struct {
	eval     evaluator
	depth    int
	constant bool // eval needs no env

	path Path // set if it is a bare column
	slot int
	// possible reports false if it can't be true for columns in these ranges. Nil can't tell.
	possible func([]Range) bool
}

func (n node) mayHold(ranges []Range) bool { return n.possible == nil || n.possible(ranges) }

func constant(v value.Value) node {
	return node{eval: func(*env) value.Value { return v }, constant: true}
}

// apply returns the node of an operation, and works it out now if its operands are constant.
func (p *parser) apply(eval evaluator, operands ...node) node {
	n, fixed := node{eval: eval}, p.err == nil
	for _, o := range operands {
		n.depth, fixed = max(n.depth, o.depth+1), fixed && o.constant
	}
	if n.depth > MaxDepth {
		p.tooDeep()
	}
	if fixed {
		// A failure counts only if a record comes to need the value.
		var e env
		if v := eval(&e); e.err == nil && len(v.Bytes()) <= MaxPattern {
			return constant(v)
		}
	}
	return n
}

// nested guards the rules that recur.
func (p *parser) nested(rule func() node) node {
	if p.depth++; p.depth > MaxDepth {
		p.tooDeep()
	}
	defer func() { p.depth-- }()
	return rule()
}

func (p *parser) expression() node {
	return p.nested(func() node {
		return p.chain("OR", func() node { return p.chain("AND", p.negation) })
	})
}

func (p *parser) chain(word string, operand func() node) node {
	terms := []node{operand()}
	for p.accept(word) {
		terms = append(terms, operand())
	}
	if len(terms) == 1 {
		return terms[0]
	}
	return p.logic(word == "OR", terms...)
}

func (p *parser) negation() node {
	if p.accept("NOT") {
		return p.not(p.nested(p.negation))
	}
	left := p.sum()
	for p.sees("= != <> < <= > >= IS NOT BETWEEN IN LIKE") {
		left = p.predicate(left)
	}
	return left
}

func (p *parser) predicate(left node) (n node) {
	op, negated := strings.ToUpper(p.next().text), false
	if op == "NOT" {
		op, negated = p.expect("BETWEEN IN LIKE"), true
	}
	switch op {
	case "IS":
		negated = p.accept("NOT")
		n = p.is(left, p.expect("NULL MISSING TRUE FALSE"))
	case "BETWEEN":
		low := p.sum()
		p.expect("AND")
		n = p.between(left, low, p.sum())
	case "IN":
		closer := map[string]string{"(": ")", "[": "]"}[p.expect("( [")]
		n = p.in(left, p.list())
		p.expect(closer)
	case "LIKE":
		pattern, escape := p.sum(), constant(literalText(""))
		if p.accept("ESCAPE") {
			escape = p.sum()
		}
		n = p.like(left, pattern, escape)
	default:
		n = p.compare(left, op, p.sum())
	}
	if negated {
		return p.not(n)
	}
	return n
}

func (p *parser) list() []node {
	items := []node{p.expression()}
	for p.accept(",") {
		items = append(items, p.expression())
	}
	return items
}

func (p *parser) sum() node {
	left := p.product()
	for p.sees("+ - ||") {
		if op := p.next().text; op == "||" {
			left = p.concatenate(left, p.product())
		} else {
			left = p.arithmetic(left, op[0], p.product())
		}
	}
	return left
}

func (p *parser) product() node {
	left := p.signed()
	for p.sees("* / %") {
		left = p.arithmetic(left, p.next().text[0], p.signed())
	}
	return left
}

func (p *parser) signed() node {
	if p.sees("+ -") {
		return p.arithmetic(constant(value.OfInt(0)), p.next().text[0], p.nested(p.signed))
	}
	return p.primary()
}

func (p *parser) primary() node {
	switch {
	case p.accept("("):
		defer p.expect(")")
		return p.expression()
	case p.accept("CASE"):
		return p.choice()
	case p.sees("TRUE FALSE"):
		return constant(value.OfBool(p.expect("TRUE FALSE") == "TRUE"))
	case p.accept("NULL"):
		return constant(value.OfNull())
	case p.accept("MISSING"):
		return constant(value.Value{})
	case p.seesName():
		t := p.next()
		if t.kind == wordToken && p.accept("(") {
			defer p.expect(")")
			return p.call(t)
		}
		return p.column(t)
	}
	return constant(p.literal())
}

func literalText(text string) value.Value { return value.OfText(value.String, new([]byte(text))) }

func (p *parser) literal() value.Value {
	t := p.token
	v, err := literalText(t.text), error(nil)
	switch t.kind {
	case stringToken:
	case numberToken:
		v, err = v.Number()
	case timeToken:
		v, err = v.Cast(value.Timestamp)
	default:
		p.unexpected("a value")
	}
	if p.next(); err != nil {
		p.failAt(t.offset, "LexerInvalidLiteral", "%v", err)
	}
	return v
}
