package s3xml

import (
	"cmp"
	"reflect"
	"strings"
	"sync"
)

// shape is the elements that a Go type reads from an element's content, by name.
type shape map[string]member

type member struct {
	shape
	repeats bool
}

var shapes sync.Map // reflect.Type → shape

// shapeOf looks through v's pointers and interfaces for the type that encoding/xml will fill.
func shapeOf(v reflect.Value) shape {
	for (v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface) && !v.IsNil() {
		v = v.Elem()
	}
	known, found := shapes.Load(v.Type())
	if !found {
		known, _ = shapes.LoadOrStore(v.Type(), describe(v.Type(), map[reflect.Type]shape{}))
	}
	s, _ := known.(shape)
	return s
}

// describe takes the types that it has begun, since a type may contain itself.
func describe(t reflect.Type, begun map[reflect.Type]shape) shape {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || begun[t] != nil {
		return begun[t]
	}
	s := shape{}
	begun[t] = s
	for _, field := range reflect.VisibleFields(t) {
		path, option, _ := strings.Cut(field.Tag.Get("xml"), ",")
		if field.IsExported() && !field.Anonymous && field.Name != "XMLName" && (option == "" || option == "omitempty") {
			s.add(cmp.Or(path, field.Name), member{describe(field.Type, begun), field.Type.Kind() == reflect.Slice})
		}
	}
	return s
}

// add takes a path such as "Rule>DefaultRetention".
func (s shape) add(path string, m member) {
	name, rest, nested := strings.Cut(path, ">")
	if !nested {
		s[name] = m
		return
	}
	if s[name].shape == nil {
		s[name] = member{shape: shape{}}
	}
	s[name].add(rest, m)
}
