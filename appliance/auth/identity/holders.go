package identity

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
)

// holder is the entry of a directory that a name stands for.
type holder struct {
	ID     string `json:"id,omitempty"`     // never passes to another entry; empty if the directory shows none
	Branch string `json:"branch,omitempty"` // of a group: the groupKey of its parent's DN
}

// succeeds reports whether h may have a name that another entry had. A group may if it lies in the same branch
// or above it, since whoever can create it there could as well have changed the earlier one.
func (h holder) succeeds(earlier holder) bool {
	return h.ID == earlier.ID && h.ID != "" || h.Branch != "" && encloses(h.Branch, earlier.Branch)
}

// holders remembers the entry that each declared group and each long-lived key was last seen to stand for.
// A directory can't say that an entry has taken over the name of one that was deleted.
type holders struct {
	mu    sync.Mutex
	keep  func(text []byte) error // nil: they are kept only in memory
	known map[string]holder
}

// Memory keeps which entries of the directories the declared groups and keys stand for.
type Memory struct {
	// Text is what was last kept, and is empty at first.
	Text []byte
	// Keep durably replaces it.
	Keep func(text []byte) error
}

// Remember goes on from what a memory holds, and keeps it up to date. It must be called before the registry is used.
func (r *Registry) Remember(m Memory) error {
	r.holders.keep = m.Keep
	if len(m.Text) == 0 {
		return nil
	}
	return json.Unmarshal(m.Text, &r.holders.known)
}

// RememberIn is Remember for a memory in a file.
func (r *Registry) RememberIn(path string) error {
	text, err := os.ReadFile(filepath.Clean(path))
	if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	if err = errors.Join(err, r.Remember(Memory{text, func(text []byte) error { return replaceFile(path, text) }})); err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}

// admits reports whether the entry may have the name, and if so remembers that it has.
func (r *Registry) admits(name string, entry holder) bool {
	h := &r.holders
	h.mu.Lock()
	defer h.mu.Unlock()
	earlier, seen := h.known[name]
	if earlier == entry {
		return true
	}
	if seen && !entry.succeeds(earlier) {
		return false
	}
	if h.known == nil {
		h.known = map[string]holder{}
	}
	h.known[name] = entry
	if err := h.save(); err != nil && r.Log != nil {
		r.Log.Warn("which entry of the directory has a name is remembered only until the daemon stops", "name", name, "error", err)
	}
	return true
}

func (h *holders) save() error {
	if h.keep == nil {
		return nil
	}
	text, err := json.MarshalIndent(h.known, "", "  ")
	if err != nil {
		return err
	}
	return h.keep(append(text, '\n'))
}

func replaceFile(path string, text []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(text)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
