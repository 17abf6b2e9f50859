package sql

import (
	"slices"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// truth returns a condition's value as a BOOL or NULL.
func (e *env) truth(v value.Value) value.Value {
	if v.Kind() == value.Bool {
		return v
	}
	if v.Numeric() {
		return e.fail(value.Errorf("InvalidDataType", "a condition must be true or false, and %s is a number", v.Append(nil)))
	}
	return e.check(v.Cast(value.Bool))
}

// logic is OR if one true term decides it, and AND if one false term does.
func (p *parser) logic(decisive bool, terms ...node) node {
	n := p.apply(func(e *env) value.Value {
		result := value.OfBool(!decisive)
		for i := range terms {
			if v := e.truth(terms[i].eval(e)); v.Is(decisive) {
				return v
			} else if v.Absent() {
				result = v
			}
		}
		return result
	}, terms...)
	n.possible = func(ranges []Range) bool {
		return slices.ContainsFunc(terms, func(t node) bool { return t.mayHold(ranges) == decisive }) == decisive
	}
	return n
}

func (p *parser) not(operand node) node {
	return p.apply(func(e *env) value.Value {
		v := e.truth(operand.eval(e))
		if v.Absent() {
			return v
		}
		return value.OfBool(v.Is(false))
	}, operand)
}

func (p *parser) is(operand node, what string) node {
	return p.apply(func(e *env) value.Value {
		switch v := operand.eval(e); what {
		case "NULL":
			return value.OfBool(v.Absent())
		case "MISSING":
			return value.OfBool(v.Kind() == value.Missing)
		default:
			return value.OfBool(e.truth(v).Is(what == "TRUE"))
		}
	}, operand)
}

// relation says which orders satisfy a comparison.
type relation struct{ less, equal, greater bool }

func relationOf(op string) relation {
	return relation{op == "!=" || op[0] == '<', op != "!=" && strings.HasSuffix(op, "="), op == "!=" || strings.Contains(op, ">")}
}

func (e *env) compare(a value.Value, r relation, b value.Value) value.Value {
	order, known, err := value.Compare(a, b)
	if !known {
		return e.check(value.OfNull(), err)
	}
	return value.OfBool(order < 0 && r.less || order == 0 && r.equal || order > 0 && r.greater)
}

func (p *parser) compare(left node, op string, right node) node {
	r := relationOf(op)
	n := p.apply(func(e *env) value.Value { return e.compare(left.eval(e), r, right.eval(e)) }, left, right)
	if n.possible = reach(left, r, right); n.possible == nil {
		n.possible = reach(right, relation{r.greater, r.equal, r.less}, left)
	}
	return n
}

// reach returns the test of whether a column can have a relation to a constant, or nil for other operands.
func reach(column node, r relation, limit node) func([]Range) bool {
	if column.path == nil || !limit.constant {
		return nil
	}
	return func(ranges []Range) bool {
		bounds, v := ranges[column.slot], limit.eval(nil)
		low, lowKnown, _ := value.Compare(bounds.Min, v)
		high, highKnown, _ := value.Compare(bounds.Max, v)
		// The ends of a range of texts say nothing of the numbers that they spell.
		if !lowKnown || !highKnown || bounds.Min.Textual() && !v.Textual() {
			return true
		}
		return r.less && low < 0 || r.greater && high > 0 || r.equal && low <= 0 && high >= 0
	}
}

func (p *parser) between(operand, low, high node) node {
	atLeast, atMost := relationOf(">="), relationOf("<=")
	n := p.apply(func(e *env) value.Value {
		v := operand.eval(e)
		above, below := e.compare(v, atLeast, low.eval(e)), e.compare(v, atMost, high.eval(e))
		if above.Is(true) || below.Is(false) {
			return below
		}
		return above
	}, operand, low, high)
	n.possible = p.logic(false, p.compare(operand, ">=", low), p.compare(operand, "<=", high)).possible
	return n
}

func (p *parser) in(operand node, items []node) node {
	equal := relation{equal: true}
	n := p.apply(func(e *env) value.Value {
		v, result := operand.eval(e), value.OfBool(false)
		for i := range items {
			if same := e.compare(v, equal, items[i].eval(e)); same.Is(true) {
				return same
			} else if same.Absent() {
				result = same
			}
		}
		return result
	}, append(items, operand)...)
	n.possible = func(ranges []Range) bool {
		return slices.ContainsFunc(items, func(item node) bool { return node{possible: reach(operand, equal, item)}.mayHold(ranges) })
	}
	return n
}

func (p *parser) arithmetic(left node, op byte, right node) node {
	return p.apply(func(e *env) value.Value { return e.check(value.Arithmetic(op, left.eval(e), right.eval(e))) }, left, right)
}

// choice reads what follows CASE.
func (p *parser) choice() node {
	subject, otherwise, simple := constant(value.OfNull()), constant(value.OfNull()), !p.sees("WHEN")
	if simple {
		subject = p.expression()
	}
	var arms []node // each condition, and then its result
	for p.expect("WHEN"); len(arms) == 0 || p.accept("WHEN"); {
		arms = append(arms, p.expression())
		p.expect("THEN")
		arms = append(arms, p.expression())
	}
	if p.accept("ELSE") {
		otherwise = p.expression()
	}
	p.expect("END")
	return p.apply(func(e *env) value.Value {
		v := subject.eval(e)
		for i := 0; i < len(arms); i += 2 {
			condition := arms[i].eval(e)
			if simple {
				condition = e.compare(v, relation{equal: true}, condition)
			}
			if e.truth(condition).Is(true) {
				return arms[i+1].eval(e)
			}
		}
		return otherwise.eval(e)
	}, append(arms, subject, otherwise)...)
}
