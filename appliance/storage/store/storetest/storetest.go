// Package storetest provides metadata stores for tests, on a journal in memory.
package storetest

import (
	"context"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/store"
)

// New returns an empty store, which is verified and closed when the test ends.
func New(t testing.TB) *store.Store {
	t.Helper()
	return Open(t, NewJournal())
}

// Open is New for a store that holds what the journal does.
func Open(t testing.TB, journal *Journal) *store.Store {
	t.Helper()
	return OpenLeased(t, journal, nil)
}

// OpenLeased is Open for a store with a check of the read lease.
func OpenLeased(t testing.TB, journal *Journal, lease func() error) *store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), store.Config{Dir: t.TempDir(), Journal: journal, OverlayBytes: 1 << 20, Lease: lease})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		journal.Resume()
		if s.Sync() == nil {
			if err := s.Snapshot(context.Background()); err != nil && s.Err() != nil {
				t.Error(err)
			}
		}
		_ = s.Close() // it fails only if the test broke the journal
	})
	return s
}
