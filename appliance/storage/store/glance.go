package store

// Glance runs fn as a reader and never waits for the drives, so it may see writes
// that a crash takes back. It is for the figures of status and metrics, which are
// wanted most while the drives don't answer. It needs no read lease either.
// Nothing may be decided by it.
func (s *Store) Glance(fn func(*Tx) error) error {
	_, err := s.read(fn)
	return err
}
