package catalog

import (
	"fmt"

	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// NoteDamaged records that a listing or a scan has passed over a damaged record of a key.
func (c *Catalog) NoteDamaged(bucket, key string, cause error) {
	c.Damage.Note(fmt.Sprintf("a record of %q", bucket+"/"+key), cause)
}

// NameOf returns a version's name in messages to the admin.
func (b *Bucket) NameOf(key string, v *record.Version) string {
	if b.Versioned() {
		return b.Name + "/" + key + "?versionId=" + v.ID().String()
	}
	return b.Name + "/" + key
}
