package config

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/pelletier/go-toml/v2"
)

// The keys tagged `scope:"grid"` are the grid's, and those of a node's file count only through
// `grid init` and `config apply`. They are stored as TOML, with the names that the manual gives them,
// so that every later release can read them. What a NAME_file held is stored under NAME.

// Shared returns the keys that belong to the grid. The text holds secrets.
func (c *Config) Shared() ([]byte, error) {
	return toml.Marshal(encoder{}.section(reflect.ValueOf(*c), false))
}

// DisplayShared is Shared without the secrets.
func (c *Config) DisplayShared() ([]byte, error) {
	return toml.Marshal(encoder{display: true}.section(reflect.ValueOf(*c), false))
}

// WithShared returns this configuration with the grid's keys from Shared.
func (c *Config) WithShared(text []byte) (*Config, error) {
	stored := new(Config)
	source := &source{name: "the grid's configuration", config: stored}
	tables, root := source.parse(text), &place{source: source}
	if err := source.run(func() { root.decodeSection(reflect.ValueOf(stored).Elem(), tables) }); err != nil {
		return nil, err
	}
	merged := *c
	copyShared(reflect.ValueOf(&merged).Elem(), reflect.ValueOf(stored).Elem())
	return &merged, nil
}

// SharedDifferences names the grid's keys that have another value in other.
func (c *Config) SharedDifferences(other *Config) []string {
	return differingTables("", encoder{}.section(reflect.ValueOf(*c), false), encoder{}.section(reflect.ValueOf(*other), false))
}

func differingTables(prefix string, a, b map[string]any) (keys []string) {
	either := maps.Clone(a)
	maps.Copy(either, b)
	for _, key := range slices.Sorted(maps.Keys(either)) {
		first, isTable := a[key].(map[string]any)
		if second, both := b[key].(map[string]any); isTable && both {
			keys = append(keys, differingTables(prefix+key+".", first, second)...)
		} else if !reflect.DeepEqual(a[key], b[key]) {
			keys = append(keys, prefix+key)
		}
	}
	return keys
}

func copyShared(to, from reflect.Value) {
	for _, f := range fields(to.Type()) {
		if f.shared {
			to.FieldByIndex(f.index).Set(from.FieldByIndex(f.index))
		} else if isSection(f.typ) {
			copyShared(to.FieldByIndex(f.index), from.FieldByIndex(f.index))
		}
	}
}

// encoder turns the configuration into tables. One that is for display hides the secrets.
type encoder struct{ display bool }

// section returns a section as a table: whole, or only the keys in it that are the grid's.
func (e encoder) section(section reflect.Value, whole bool) map[string]any {
	table := map[string]any{}
	for _, f := range fields(section.Type()) {
		switch value := section.FieldByIndex(f.index); {
		case value.Kind() == reflect.Pointer && value.IsNil(), (value.Kind() == reflect.Slice || value.Kind() == reflect.Map) && value.Len() == 0:
		case whole || f.shared:
			table[f.key] = e.value(value)
		case isSection(f.typ):
			if inner := e.section(value, false); len(inner) > 0 {
				table[f.key] = inner
			}
		}
	}
	return table
}

// value is the reverse of decode.
func (e encoder) value(value reflect.Value) any {
	switch typed := value.Interface().(type) {
	case Secret:
		if e.display && typed != "" {
			return hidden
		}
	case Duration:
		if e.display && time.Duration(typed)%time.Millisecond == 0 {
			return typed.String()
		}
		return fmt.Sprintf("%d.%06dms", time.Duration(typed)/time.Millisecond, time.Duration(typed)%time.Millisecond)
	case Network:
		return netip.Prefix(typed).String()
	case time.Time:
		return typed.UTC()
	}
	switch value.Kind() {
	case reflect.Pointer:
		return e.value(value.Elem())
	case reflect.Struct:
		return e.section(value, true)
	case reflect.Slice:
		list := []any{}
		for _, element := range value.Seq2() {
			list = append(list, e.value(element))
		}
		return list
	case reflect.Map:
		table := map[string]any{}
		for key, element := range value.Seq2() {
			table[key.String()] = e.value(element)
		}
		return table
	case reflect.String:
		return value.String()
	case reflect.Bool:
		return value.Bool()
	}
	return value.Int()
}
