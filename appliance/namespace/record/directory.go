package record

import "github.com/basaltstore/basalt/appliance/base/wire"

// Directory is what changes about a directory as its entries come and go. It is
// apart from the directory's own entry, so that finding a key reads nothing
// that a write to its neighbours has just changed.
type Directory struct {
	ID     ID
	Parent ID     // zero for a bucket's root
	Name   string // with its final slash; a root has its bucket's name, without one

	Children       int64 // all entries, the object that stands for the directory included
	Subdirectories int64
	Listed         int64 // the entries that S3 sees

	Attributes Attributes
}

// Encode returns the directory's record, which omits its ID.
func (d *Directory) Encode() []byte {
	out := append(make([]byte, 0, 64+len(d.Name)), format)
	out = wire.AppendBytes(wire.AppendUint(out, uint64(d.Parent)), d.Name)
	for _, n := range [...]int64{d.Children, d.Subdirectories, d.Listed} {
		out = wire.AppendUint(out, uint64(n))
	}
	return appendAttributes(out, &d.Attributes)
}

// DecodeDirectory reads what Encode wrote.
func DecodeDirectory(id ID, raw []byte) (*Directory, error) {
	r := open(raw)
	d := &Directory{
		ID: id, Parent: ID(r.Uint()), Name: r.Text(),
		Children: int64(r.Uint()), Subdirectories: int64(r.Uint()), Listed: int64(r.Uint()),
		Attributes: readAttributes(&r),
	}
	return d, r.End()
}
