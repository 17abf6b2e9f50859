package sql

import "github.com/basaltstore/basalt/s3api/s3select/value"

// These bound the texts that MIN and MAX keep.
const (
	maxAggregates  = 256
	maxExtremeText = 64 << 10
)

type aggregate struct {
	name    string
	operand evaluator
	count   int64
	result  value.Value
	text    []byte // holds a result that is a string
}

func (p *parser) aggregate(at token, name string) node {
	if !p.mayAggregate || p.inAggregate {
		p.failAt(at.offset, "UnsupportedSqlStructure", "%s can't be in WHERE or inside another aggregate", name)
	}
	if len(p.query.aggregates) == maxAggregates {
		p.failAt(at.offset, "UnsupportedSqlStructure", "a statement has at most %d aggregates", maxAggregates)
	}
	a := &aggregate{name: name, operand: constant(value.OfInt(1)).eval, result: value.OfNull()}
	if name != "COUNT" || !p.accept("*") {
		p.inAggregate = true
		a.operand = p.expression().eval
		p.inAggregate = false
	}
	p.query.aggregates = append(p.query.aggregates, a)
	return node{eval: a.total}
}

func (a *aggregate) add(e *env) {
	v, summing := a.operand(e), a.name == "SUM" || a.name == "AVG"
	if summing || v.Kind() == value.Untyped && a.name != "COUNT" {
		v = e.check(v.Number())
	}
	if v.Absent() {
		return
	}
	switch a.count++; {
	case a.name == "COUNT":
	case summing && a.count > 1:
		sum, err := value.Arithmetic('+', a.result.Float64(), v) // in 32 bits a long sum would lose its small terms
		if err != nil {
			sum = e.check(value.Arithmetic('+', a.widened(), v))
		}
		a.result = sum
	case a.count == 1 || a.result.NaN() || e.compare(v, relation{less: a.name == "MIN", greater: a.name == "MAX"}, a.result).Is(true):
		if a.result = v; len(v.Bytes()) > maxExtremeText {
			e.fail(value.Errorf("OverMaxRecordSize", "the %s of strings has at most %d bytes", a.name, maxExtremeText))
		} else if v.Textual() || v.Kind() == value.JSON {
			a.text = append(a.text[:0], v.Bytes()...)
			a.result = value.OfText(v.Kind(), &a.text)
		}
	}
}

func (a *aggregate) widened() value.Value {
	if a.result.Kind() == value.Int {
		return value.OfDecimal(a.result.Int(), 0)
	}
	return a.result
}

func (a *aggregate) total(e *env) value.Value {
	switch {
	case a.name == "COUNT":
		return value.OfInt(a.count)
	case a.name == "AVG" && a.count > 0:
		return e.check(value.Arithmetic('/', a.widened(), value.OfInt(a.count)))
	}
	return a.result
}
