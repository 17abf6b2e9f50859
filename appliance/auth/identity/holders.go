package identity

import (
	"sync"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// Holder is the entry of a directory that a name stands for.
type Holder struct {
	ID     string `json:"id,omitempty"`     // never passes to another entry; empty if the directory shows none
	Branch string `json:"branch,omitempty"` // of a group: the groupKey of its parent's DN
}

// succeeds reports whether h may have a name that another entry had. A group may if it lies in the same branch
// or above it, since whoever can create it there could as well have changed the earlier one.
func (h Holder) succeeds(earlier Holder) bool {
	return h.ID == earlier.ID && h.ID != "" || h.Branch != "" && encloses(h.Branch, earlier.Branch)
}

// Ledger keeps the entry that each declared group and each long-lived key was last seen to stand for, since
// a directory can't say that an entry has taken over the name of one that was deleted. It is called
// only where a directory may be, which is never inside a transaction.
type Ledger interface {
	// Holder returns the zero Holder for a name that nobody has had.
	Holder(name string) (Holder, error)
	// Keep returns once the holder is durable.
	Keep(name string, holder Holder) error
}

var errUnrecorded = fault.New(fault.Unavailable, "which entry of the directory this key belongs to can't be read or recorded at present")

// holders is a cache of a ledger, so that a name that is with its holder waits for no drive.
type holders struct {
	ledger   Ledger     // nil: they are kept only in memory
	changing sync.Mutex // held over the calls of the ledger
	known    sync.Map   // of Holder, by name
}

// Remember keeps the holders of names in a ledger. It must be called before the registry is used.
func (r *Registry) Remember(ledger Ledger) { r.holders.ledger = ledger }

// admits reports whether the entry may have the name, and if so remembers that it has. An entry
// that can't be remembered isn't admitted, as the next holder of the name would pass for it.
func (r *Registry) admits(name string, entry Holder) (bool, error) {
	if known, ok := r.holders.known.Load(name); ok && known == entry {
		return true, nil
	}
	admitted, err := r.holders.pass(name, entry)
	if err != nil {
		r.logIgnoredName("a name in a directory brings no rights until the pool has recorded which entry has it", "name", name, "error", err)
		return false, errUnrecorded
	}
	return admitted, nil
}

func (h *holders) pass(name string, entry Holder) (admitted bool, err error) {
	h.changing.Lock()
	defer h.changing.Unlock()
	known, cached := h.known.Load(name)
	earlier, _ := known.(Holder)
	if !cached && h.ledger != nil {
		if earlier, err = h.ledger.Holder(name); err != nil {
			return false, err
		}
		h.known.Store(name, earlier)
	}
	if earlier == entry {
		return true, nil
	}
	if earlier != (Holder{}) && !entry.succeeds(earlier) {
		return false, nil
	}
	if h.ledger != nil {
		if err := h.ledger.Keep(name, entry); err != nil {
			return false, err
		}
	}
	h.known.Store(name, entry)
	return true, nil
}
