package host

import (
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// CheckLease must succeed before anything is sent to a mount. It fails if the head may have been deposed.
//
// It also fails once the journal has failed, since the store then takes back the changes that were answered and not
// yet durable. Their mount must not see that, but wait for a head to which it can replay them. Only if this
// head is evidently staying does it serve what it has.
func (s *session) CheckLease() error {
	h := s.host
	if h.config.Files.Undone() {
		h.failingSince.CompareAndSwap(0, time.Now().UnixNano())
		if time.Since(time.Unix(0, h.failingSince.Load())) <= failingLeases*h.config.Lease {
			return fault.New(fault.Unavailable, "the head's journal has failed")
		}
	}
	return s.Remote.CheckLease()
}
