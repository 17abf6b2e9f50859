package catalog

import (
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// accessTimeResolution is how old a last access time must be before a read renews it.
const accessTimeResolution = record.Time(time.Second)

// TouchDue reports whether a read of the version is to renew its last access time.
func (c *Catalog) TouchDue(b *Bucket, v *record.Version) bool {
	return b.LastAccessTime && record.TimeOf(c.Now())-max(v.LastAccess, v.Written) >= accessTimeResolution
}

// Touch renews the last access time of a version that VersionAt returned.
func (e *Edit) Touch(p *Place, v *record.Version) error {
	touched := v.Clone()
	touched.LastAccess = e.Now
	return e.Amend(p, v, touched, Amendment{})
}
