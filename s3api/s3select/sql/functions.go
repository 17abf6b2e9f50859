package sql

import (
	"context"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// function gets arguments of which none is absent.
type function func(e *env, arguments []value.Value) value.Value

// strict returns a call that is NULL if any argument is.
func (p *parser) strict(f function, arguments ...node) node {
	values := make([]value.Value, len(arguments))
	return p.apply(func(e *env) value.Value {
		for i := range arguments {
			if values[i] = arguments[i].eval(e); values[i].Absent() || e.err != nil {
				return value.OfNull()
			}
		}
		// The calls for one long record can take minutes together.
		if e.stopped.Load() {
			return e.fail(context.Canceled)
		}
		return f(e, values)
	}, arguments...)
}

// call reads the arguments of a function, inside its parentheses.
func (p *parser) call(name token) node {
	switch upper := strings.ToUpper(name.text); upper {
	case "AVG", "COUNT", "MAX", "MIN", "SUM":
		return p.aggregate(name, upper)
	case "CAST":
		return p.cast()
	case "COALESCE":
		return p.coalesce(p.list())
	case "NULLIF":
		return p.nullIf(p.expression(), p.argument())
	case "CHAR_LENGTH", "CHARACTER_LENGTH":
		return p.strict(charLength, p.expression())
	case "LOWER", "UPPER":
		return p.strict(changeCase(upper == "UPPER"), p.expression())
	case "SUBSTRING":
		return p.substring()
	case "TRIM":
		return p.trim()
	case "DATE_ADD":
		return p.strict(dateAdd(p.expect(dateParts)), p.as(value.Int, p.argument()), p.as(value.Timestamp, p.argument()))
	case "DATE_DIFF":
		return p.strict(dateDiff(p.expect(dateParts)), p.as(value.Timestamp, p.argument()), p.as(value.Timestamp, p.argument()))
	case "EXTRACT":
		part := p.expect(dateParts + " TIMEZONE_HOUR TIMEZONE_MINUTE")
		p.expect("FROM")
		return p.strict(extract(part), p.as(value.Timestamp, p.expression()))
	case "TO_STRING":
		return p.strict(formatTimestamp, p.as(value.Timestamp, p.expression()), p.argument())
	case "TO_TIMESTAMP":
		return p.as(value.Timestamp, p.expression())
	case "UTCNOW":
		return constant(value.OfTimestamp(p.now, 0, false))
	}
	p.failAt(name.offset, "UnsupportedFunction", "there is no function %.40q", name.text)
	return node{}
}

// argument reads one that isn't the first.
func (p *parser) argument() node {
	p.expect(",")
	return p.expression()
}

func (p *parser) as(kind value.Kind, operand node) node {
	return p.apply(func(e *env) value.Value { return e.check(operand.eval(e).Cast(kind)) }, operand)
}

func (p *parser) cast() node {
	operand := p.expression()
	p.expect("AS")
	switch p.expect("BOOL BOOLEAN INT INTEGER FLOAT DECIMAL NUMERIC TIMESTAMP STRING VARCHAR") {
	case "BOOL", "BOOLEAN":
		return p.as(value.Bool, operand)
	case "INT", "INTEGER":
		return p.as(value.Int, operand)
	case "FLOAT":
		return p.as(value.Float, operand)
	case "TIMESTAMP":
		return p.as(value.Timestamp, operand)
	case "STRING", "VARCHAR":
		return p.strict(func(e *env, v []value.Value) value.Value { return e.texts.Of(value.String, e.text(v[0])) }, operand)
	}
	if operand = p.as(value.Decimal, operand); !p.accept("(") {
		return operand
	}
	offset, digits, places := p.token.offset, p.count(), 0
	if p.accept(",") {
		places = p.count()
	}
	if p.expect(")"); digits == 0 || digits > value.Digits || places > digits {
		p.failAt(offset, "ParseInvalidTypeParam", "a DECIMAL has 1 to %d digits, and no more places than digits", value.Digits)
	}
	return p.strict(func(e *env, v []value.Value) value.Value { return e.check(v[0].Rescale(int32(digits), int32(places))) }, operand)
}

func (p *parser) coalesce(items []node) node {
	return p.apply(func(e *env) value.Value {
		for i := range items {
			if v := items[i].eval(e); !v.Absent() {
				return v
			}
		}
		return value.OfNull()
	}, items...)
}

func (p *parser) nullIf(first, second node) node {
	return p.apply(func(e *env) value.Value {
		v := first.eval(e)
		if e.compare(v, relation{equal: true}, second.eval(e)).Is(true) {
			return value.OfNull()
		}
		return v
	}, first, second)
}
