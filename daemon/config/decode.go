package config

import (
	"encoding"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

// decodeSection fills a struct from a table, which is nil if the file lacks it.
func (p *place) decodeSection(section reflect.Value, table map[string]any) {
	if s, ok := section.Addr().Interface().(interface{ defaults() }); ok {
		s.defaults()
	}
	unknown := maps.Clone(table)
	for _, field := range fields(section.Type()) {
		target := section.FieldByIndex(field.index)
		value, present := table[field.key]
		delete(unknown, field.key)
		if field.hasFileForm() {
			if file, named := table[field.key+fileSuffix]; named {
				delete(unknown, field.key+fileSuffix)
				p.decodeFileForm(field.key, present, target, file)
			}
		}
		p.key(field.key).decodeField(target, value, present)
	}
	for _, key := range slices.Sorted(maps.Keys(unknown)) {
		at := p.key(key)
		p.report(at.line(), fmt.Sprintf("unknown key %q; %s", at.name, suggest(p.name, key, section.Type())))
	}
	if s, ok := section.Addr().Interface().(interface{ check(*place) }); ok {
		p.checks = append(p.checks, func() { s.check(p) })
	}
}

func (p *place) decodeField(target reflect.Value, value any, present bool) {
	switch {
	case present:
		p.decode(target, value)
	case isSection(target.Type()):
		p.decodeSection(target, nil)
	case target.Type() == reflect.TypeFor[Path]():
		p.decode(target, target.String()) // a default is relative too
	}
}

// decodeFileForm arranges for a value to come from a file, once that is known not to lie under a mount.
func (p *place) decodeFileForm(key string, alsoInline bool, target reflect.Value, file any) {
	at := p.key(key + fileSuffix)
	if alsoInline {
		at.failf("can't be used together with %s", key)
	}
	var path Path
	at.decode(reflect.ValueOf(&path).Elem(), file)
	p.reads = append(p.reads, func() {
		text, err := readText(string(path))
		value := strings.TrimSpace(string(text))
		if err != nil {
			at.failf("%v", err)
		} else if value == "" {
			at.failf("%s is empty", path)
		}
		target.SetString(value)
	})
}

func (p *place) decode(target reflect.Value, value any) {
	switch typed := target.Addr().Interface().(type) {
	case *Path:
		if text, ok := as[string](p, value); ok {
			*typed = p.resolve(text)
		}
		return
	case *time.Time:
		if moment, ok := value.(time.Time); ok {
			*typed = moment
		} else if err := typed.UnmarshalText(fmt.Append(nil, value)); err != nil {
			p.failf("needs a date and time with its zone, such as 2030-01-31T00:00:00Z")
		}
		return
	case encoding.TextUnmarshaler:
		p.decodeText(typed, value)
		return
	}
	switch target.Kind() {
	case reflect.Pointer:
		target.Set(reflect.New(target.Type().Elem()))
		p.decode(target.Elem(), value)
	case reflect.Struct:
		if table, ok := as[map[string]any](p, value); ok {
			p.decodeSection(target, table)
		}
	case reflect.Slice:
		p.decodeList(target, value)
	case reflect.Map:
		p.decodeMap(target, value)
	default:
		p.decodeScalar(target, value)
	}
}

// decodeText lets the type judge a bare number too, since it knows what to say about a missing unit.
func (p *place) decodeText(target encoding.TextUnmarshaler, value any) {
	if number, ok := value.(int64); ok {
		value = strconv.FormatInt(number, 10)
	}
	if text, ok := as[string](p, value); ok {
		if err := target.UnmarshalText([]byte(text)); err != nil {
			p.failf("%v", err)
		}
	}
}

func (p *place) decodeList(target reflect.Value, value any) {
	if _, single := value.(map[string]any); single && isSection(target.Type().Elem()) {
		p.failf("there can be several, so write [[%s]] with two brackets", p.name)
		return
	}
	list, _ := as[[]any](p, value)
	target.Set(reflect.MakeSlice(target.Type(), len(list), len(list)))
	for i, element := range list {
		p.index(i).decode(target.Index(i), element)
	}
}

func (p *place) decodeMap(target reflect.Value, value any) {
	table, _ := as[map[string]any](p, value)
	target.Set(reflect.MakeMap(target.Type()))
	for key, value := range table {
		element := reflect.New(target.Type().Elem()).Elem()
		p.key(key).decode(element, value)
		target.SetMapIndex(reflect.ValueOf(key), element)
	}
}

func (p *place) decodeScalar(target reflect.Value, value any) {
	switch {
	case target.Kind() == reflect.String:
		text, _ := as[string](p, value)
		target.SetString(text)
	case target.Kind() == reflect.Bool:
		truth, _ := as[bool](p, value)
		target.SetBool(truth)
	case target.CanFloat():
		if whole, ok := value.(int64); ok {
			value = float64(whole)
		}
		number, _ := as[float64](p, value)
		target.SetFloat(number)
	default:
		switch number, _ := as[int64](p, value); {
		case number < 0:
			p.failf("can't be negative")
		case target.CanInt() && !target.OverflowInt(number):
			target.SetInt(number)
		case target.CanUint() && !target.OverflowUint(uint64(number)):
			target.SetUint(uint64(number))
		default:
			p.failf("%d is too large", number)
		}
	}
}

// as returns a TOML value as a T, or reports that it is of another kind.
func as[T any](at *place, value any) (T, bool) {
	typed, ok := value.(T)
	if !ok {
		at.failf("needs %s, not %s", kindOf(typed), kindOf(value))
	}
	return typed, ok
}

func kindOf(value any) string {
	switch value.(type) {
	case string:
		return "text in quotes"
	case int64:
		return "a whole number"
	case float64:
		return "a decimal number"
	case bool:
		return "true or false"
	case []any:
		return "a list"
	case map[string]any:
		return "a table"
	}
	return "a date or time"
}
