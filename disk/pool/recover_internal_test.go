package pool

import (
	"errors"
	"strings"
	"testing"
)

// labelsOf returns what has been read of a pool at parity 2. Each word of layout is a node, as its site's letter
// or "-", and a letter for each drive: r if it was read, o if it was read and has been rolled back, v if it is
// vacated and was not read, and x if it was not read.
func labelsOf(layout string) Labels {
	const epoch = 10
	l := &label{labelHeader: labelHeader{Epoch: epoch, Parity: 2}, version: FormatVersion, grid: UUID{1}}
	ls := Labels{newest: l, epochs: map[UUID]uint64{}}
	for i, node := range strings.Fields(layout) {
		for _, state := range node[1:] {
			id := DriveID(len(l.members) + 1)
			m := member{node: string(rune('m' + i)), site: strings.Trim(node[:1], "-"), class: StandardClass}
			m.ID, m.UUID, m.Reached = id, UUID{byte(id)}, epoch-1
			switch state {
			case 'r':
				ls.epochs[m.UUID] = epoch
			case 'o':
				ls.epochs[m.UUID] = epoch - 2
			case 'v':
				m.Flags = flagVacated
			}
			l.members = append(l.members, m)
		}
	}
	return ls
}

func TestARootIsRecoveredOnlyIfNoNewerOneCanHaveServed(t *testing.T) {
	for layout, want := range map[string]struct{ sure, withLoss bool }{
		"-rr -rr -rr":             {true, true},
		"-rr -rr -xx":             {true, true},
		"-rr -rx -rx":             {true, true},
		"-rr -xx -xx":             {false, false},
		"-rr -rx -xx":             {false, false},
		"-rr -oo -xx":             {false, false},
		"-rr -xx":                 {false, true},
		"-rr -rr -rr -xx -xx":     {true, true},
		"-rr -rr -xx -vv -vv":     {false, true},
		"arr arr bxx bxx":         {false, true},
		"arr brr cxx":             {true, true},
		"arr arr brr brr cxx cxx": {false, true},
	} {
		for acceptLoss, expected := range map[bool]bool{false: want.sure, true: want.withLoss} {
			root, epoch, err := labelsOf(layout).Root(acceptLoss)
			if expected != (err == nil) || err != nil && !errors.Is(err, ErrUnsure) {
				t.Errorf("%s, accepting loss %v: %v", layout, acceptLoss, err)
			} else if l, bad := decodeRoot(root); err == nil && (bad != nil || l.Epoch != epoch || epoch <= 10) {
				t.Errorf("%s: the root has epoch %d: %v", layout, epoch, bad)
			}
		}
	}
}

func TestNoRootIsRecoveredWhileADriveKnowsOfANewerOne(t *testing.T) {
	ls := labelsOf("-rr -rr -rr")
	ls.epochs[UUID{2}]++ // as an abridged label can be
	if _, _, err := ls.Root(true); !errors.Is(err, ErrUnsure) {
		t.Errorf("got %v", err)
	}
}
