package config

import (
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

const fileSuffix = "_file"

// field is one key of a section.
type field struct {
	key    string
	index  []int
	typ    reflect.Type
	live   bool
	shared bool // it belongs to the grid, and not to a node
}

func fields(section reflect.Type) []field {
	var all []field
	for _, f := range reflect.VisibleFields(section) {
		if key := f.Tag.Get("toml"); key != "" {
			all = append(all, field{key, f.Index, f.Type, f.Tag.Get("reload") == "live", f.Tag.Get("scope") == "grid"})
		}
	}
	return all
}

func (f field) hasFileForm() bool {
	return f.typ == reflect.TypeFor[Secret]() || f.typ == reflect.TypeFor[Document]()
}

func isSection(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && !reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

// Keys returns the full name of every key that holds a value, such as "tenant.user.name".
func Keys() []string { return keysOf("", reflect.TypeFor[Config]()) }

func keysOf(prefix string, section reflect.Type) []string {
	var keys []string
	for _, f := range fields(section) {
		inner := f.typ
		for inner.Kind() == reflect.Slice || inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch {
		case isSection(inner):
			keys = append(keys, keysOf(prefix+f.key+".", inner)...)
		case f.hasFileForm():
			keys = append(keys, prefix+f.key, prefix+f.key+fileSuffix)
		default:
			keys = append(keys, prefix+f.key)
		}
	}
	return keys
}

// suggest names the known key that is nearest to an unknown one: a neighbour that is spelled
// nearly the same, else the same word in another section, else the least unlike neighbour.
func suggest(sectionName, unknown string, section reflect.Type) string {
	const longestCompared, slip = 64, 2
	word := strings.ToLower(unknown[:min(len(unknown), longestCompared)])
	var neighbours []string
	for _, f := range fields(section) {
		neighbours = append(neighbours, f.key)
		if f.hasFileForm() {
			neighbours = append(neighbours, f.key+fileSuffix)
		}
	}
	distance := func(key string) int { return levenshtein.ComputeDistance(word, key) }
	nearest := slices.MinFunc(neighbours, func(a, b string) int { return distance(a) - distance(b) })
	if distance(nearest) > slip {
		for _, key := range Keys() {
			if key == word || strings.HasSuffix(key, "."+word) {
				return fmt.Sprintf("the nearest known key is %q, in another section", key)
			}
		}
	}
	return fmt.Sprintf("the nearest known key is %q", strings.TrimPrefix(sectionName+"."+nearest, "."))
}

// NeedRestart returns the keys that differ in next and that a reload can't apply.
func (c *Config) NeedRestart(next *Config) []string {
	a, b := *c, *next
	a.Grid, b.Grid = c.GridSection(), next.GridSection()
	return differing("", reflect.ValueOf(a), reflect.ValueOf(b))
}

func differing(prefix string, old, next reflect.Value) []string {
	var keys []string
	for _, f := range fields(old.Type()) {
		a, b := old.FieldByIndex(f.index), next.FieldByIndex(f.index)
		switch {
		case f.live:
		case isSection(f.typ):
			keys = append(keys, differing(prefix+f.key+".", a, b)...)
		case !reflect.DeepEqual(a.Interface(), b.Interface()):
			keys = append(keys, prefix+f.key)
		}
	}
	return keys
}
