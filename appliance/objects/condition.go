package objects

import (
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Condition is what must be true of a version for a change to go ahead. It is
// checked in the committing transaction. The zero value always holds.
type Condition struct {
	Match, NoneMatch string // lists of ETags, or "*"

	// The times are compared in whole seconds.
	Modified                       time.Time
	ModifiedSince, UnmodifiedSince time.Time

	Size *int64
}

// check judges a key's current version, or nil if it has none.
func (c *Condition) check(v *record.Version) error {
	if v == nil {
		if c.Match != "" {
			return errNoSuchKey()
		}
		return nil
	}
	switch written := v.Written.Time().Unix(); {
	case c.Match != "" && !v.ETag.In(c.Match),
		c.NoneMatch != "" && v.ETag.In(c.NoneMatch),
		c.Size != nil && *c.Size != v.Size,
		!c.Modified.IsZero() && written != c.Modified.Unix(),
		!c.ModifiedSince.IsZero() && written <= c.ModifiedSince.Unix(),
		!c.UnmodifiedSince.IsZero() && written > c.UnmodifiedSince.Unix():
		return fault.New(fault.Precondition, "a condition of the request doesn't hold")
	}
	return nil
}
