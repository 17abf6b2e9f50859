package objects

import (
	"slices"
	"strings"
	"syscall"

	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// rewritten returns the attributes that a file keeps when S3 changes its bytes. As after a write(2),
// it loses its privileges. Whatever is no regular file becomes a plain object, as it would by a PUT.
func rewritten(a record.Attributes, now record.Time) record.Attributes {
	if a.Mode&syscall.S_IFMT != syscall.S_IFREG {
		return record.Attributes{}
	}
	a.Mode &^= syscall.S_ISUID | syscall.S_ISGID
	a.Extended = slices.DeleteFunc(slices.Clone(a.Extended), func(p record.Pair) bool { return p.Name == "security.capability" })
	a.Modified, a.Changed = now, now
	return a
}

// copiedInPlace returns the attributes of a copy of source onto its own key, whose current version
// may be nil. It is the same file as before, or an earlier state of that file brought back.
func copiedInPlace(source, current *record.Version, now record.Time) record.Attributes {
	a := source.Attributes
	if current != nil && current.Written == source.Written {
		a = current.Attributes // they may have changed while the bytes were copied
	} else {
		a.Modified = now
	}
	if a.Mode == 0 {
		return record.Attributes{}
	}
	a.Changed = now
	return a
}

// withoutShadowed drops the extended attributes whose names new user metadata has taken.
func withoutShadowed(a record.Attributes, metadata record.Pairs) record.Attributes {
	a.Extended = slices.DeleteFunc(slices.Clone(a.Extended), func(p record.Pair) bool {
		name, isUser := strings.CutPrefix(p.Name, "user.")
		_, taken := metadata.Get(name)
		return isUser && taken
	})
	return a
}
