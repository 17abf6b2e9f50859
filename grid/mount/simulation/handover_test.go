package simulation

import (
	"errors"
	"testing"

	"github.com/basaltstore/basalt/appliance/files/filelock"
)

func TestTheNextHolderOfALockNeedsNoReplayByTheLast(t *testing.T) {
	play(t, func(s *scene) {
		s.must(errors.Join(s.put(fileA, "lock"), s.put(fileB, "older")))
		first, second := s.opened(s.one.open(fileA, readWrite())), s.opened(s.two.open(fileA, readWrite()))
		written, unlock := s.opened(s.one.open(fileB, readWrite())), wholeFile()
		unlock.Mode = filelock.Unlocked
		s.must(errors.Join(first.TryLock(wholeFile()), written.write([]byte("newer"), 0), first.TryLock(unlock)))
		s.must(second.TryLock(wholeFile()))
		s.lose(func() error { return nil })
		read := s.opened(s.two.open(fileB, readWrite()))
		s.must(holds(read, "newer"))
		s.network.HealAll()
		s.must(errors.Join(read.close(), written.close(), first.close(), second.close()))
	})
}
