// Package damage remembers the damage that no scrub finds: records that can't be decoded, and
// copies that a cloud pool has lost. A listing or a scan goes on past such a thing, and notes it
// here so that the log and the status name it.
package damage

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
)

// MaxNoted is how many things a Register holds and logs.
const MaxNoted = 100

// Register is safe for concurrent use. It lasts until the daemon stops.
type Register struct {
	log *slog.Logger

	mu         sync.Mutex
	names      map[string]string // by id
	overflowed bool
}

// NewRegister returns an empty register.
func NewRegister(log *slog.Logger) *Register { return &Register{log: log, names: map[string]string{}} }

// Note records a damaged thing, whose name is a phrase such as `the record of bucket "logs"`.
// It is logged only the first time. Clear takes the same name.
func (r *Register) Note(name string, cause error) { r.NoteAs(name, name, cause) }

// NoteAs is Note for a thing that Clear will be given by another id.
func (r *Register) NoteAs(id, name string, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch _, known := r.names[id]; {
	case known:
	case len(r.names) < MaxNoted:
		r.names[id] = name
		r.log.Error("stored data is damaged or lost", "what", name, "error", cause)
	case !r.overflowed:
		r.overflowed = true
		r.log.Error("more stored data is damaged or lost than the log names", "named", MaxNoted)
	}
}

// Clear forgets a thing that has been deleted, or found whole again.
func (r *Register) Clear(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.names, id)
}

// List returns the names of the damaged things, in order.
func (r *Register) List() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Compact(slices.Sorted(maps.Values(r.names)))
}
