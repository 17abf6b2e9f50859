package record

import "github.com/basaltstore/basalt/appliance/base/wire"

// format is the first byte of every record.
const format = 1

// open returns a reader for what follows a record's format byte.
func open(raw []byte) wire.Reader {
	r := wire.NewReader(raw)
	if r.Byte() != format {
		r.Fail()
	}
	return r
}

// choice reads a one-byte enumeration whose highest value is last.
func choice[T ~uint8](r *wire.Reader, last T) T {
	v := T(r.Byte())
	if v > last {
		r.Fail()
		return 0
	}
	return v
}

func appendPairs(b []byte, pairs Pairs) []byte {
	b = wire.AppendUint(b, uint64(len(pairs)))
	for _, p := range pairs {
		b = wire.AppendBytes(wire.AppendBytes(b, p.Name), p.Value)
	}
	return b
}

func readPairs(r *wire.Reader) Pairs {
	n := r.Count()
	if n == 0 {
		return nil
	}
	pairs := make(Pairs, n)
	for i := range pairs {
		pairs[i] = Pair{r.Text(), r.Text()}
	}
	return pairs
}

func appendACL(b []byte, acl ACL) []byte {
	b = wire.AppendUint(b, uint64(len(acl)))
	for _, g := range acl {
		b = append(wire.AppendBytes(append(b, byte(g.Grantee)), g.Tenant), byte(g.Permission))
	}
	return b
}

func readACL(r *wire.Reader) ACL {
	acl := make(ACL, r.Count())
	for i := range acl {
		acl[i] = Grant{choice(r, GranteeLogDelivery), TenantID(r.Text()), choice(r, FullControl)}
	}
	return acl
}

func (a *Attributes) isZero() bool {
	return a.Mode|a.UID|a.GID|a.Device == 0 && a.Accessed|a.Modified|a.Changed == 0 && len(a.Extended) == 0
}

func appendAttributes(b []byte, a *Attributes) []byte {
	for _, n := range [...]uint32{a.Mode, a.UID, a.GID, a.Device} {
		b = wire.AppendUint(b, uint64(n))
	}
	// The times are usually close, so two are stored as differences, which may wrap.
	for _, t := range [...]Time{a.Changed, a.Modified - a.Changed, a.Accessed - a.Changed} {
		b = wire.AppendInt(b, int64(t))
	}
	return appendPairs(b, a.Extended)
}

func readAttributes(r *wire.Reader) Attributes {
	a := Attributes{Mode: uint32(r.Uint()), UID: uint32(r.Uint()), GID: uint32(r.Uint()), Device: uint32(r.Uint())}
	a.Changed = Time(r.Int())
	a.Modified = a.Changed + Time(r.Int())
	a.Accessed = a.Changed + Time(r.Int())
	a.Extended = readPairs(r)
	return a
}

func appendETag(b []byte, e ETag) []byte {
	return wire.AppendUint(append(b, e.Sum[:]...), uint64(e.Parts))
}

func readETag(r *wire.Reader) (e ETag) {
	copy(e.Sum[:], r.Fixed(len(e.Sum)))
	e.Parts = int(r.Uint())
	return e
}
