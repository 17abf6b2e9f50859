package chassis

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/event"
)

// fixture is a running chassis of the node "a", with one member. A drive's label is the first byte of its file.
type fixture struct {
	*Chassis
	t        *testing.T
	dir      string
	sequence uint64
	told     []event.Kind
}

func memberID() string { return pool.UUID{1}.String() }

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, dir: t.TempDir()}
	f.write("drive", 1)
	f.Chassis = New(Config{
		Node: "a", Policy: func() Policy { return Policy{} }, HealthInterval: LookInterval, StateDir: f.dir, Log: slog.New(slog.DiscardHandler),
		Emit: func(e event.Event) { f.told = append(f.told, e.Kind) },
		Inspect: func(path string) (pool.Contents, error) {
			label, err := os.ReadFile(path)
			var contents pool.Contents
			copy(contents.Drive[:], label)
			return contents, err
		},
	})
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		f.Run(ctx)
	}()
	t.Cleanup(func() {
		cancel()
		<-ended
	})
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) write(name string, label byte) string {
	path := filepath.Join(f.dir, name)
	f.must(os.WriteFile(path, []byte{label}, 0o600))
	return path
}

func (f *fixture) look(term uint64, m Member) (Hardware, error) {
	f.sequence++
	m.ID, m.Path = memberID(), device.OnNode("a", f.dir+"/drive")
	view, err := f.Look(f.t.Context(), Roster{Term: term, Sequence: f.sequence, Members: []Member{m}})
	return view.Devices[m.ID], err
}

func (f *fixture) tell(term uint64, m Member) Hardware {
	f.t.Helper()
	hardware, err := f.look(term, m)
	f.must(err)
	return hardware
}

func TestEachChangeIsToldOnceWhoeverIsTheHead(t *testing.T) {
	f := newFixture(t)
	f.tell(1, Member{Opening: 1})
	f.tell(1, Member{Away: true})
	f.tell(1, Member{Opening: 2})
	f.tell(1, Member{})
	f.tell(2, Member{Away: true})
	f.tell(2, Member{})
	if _, err := f.look(1, Member{Opening: 3}); err == nil {
		t.Error("a deposed head was believed")
	}
	f.tell(3, Member{Opening: 1})
	if want := []event.Kind{event.DriveDown, event.DriveUp}; !slices.Equal(f.told, want) {
		t.Errorf("the hooks were told %v, want %v", f.told, want)
	}
}

func TestALossIsNotHeldAgainstTheDriveThatTheNextHeadOpens(t *testing.T) {
	f := newFixture(t)
	f.tell(1, Member{Opening: 1})
	f.must(os.Remove(f.dir + "/drive"))
	for f.tell(1, Member{Opening: 1}).Lost != imageDeleted {
		f.must(f.Await(t.Context()))
	}
	f.write("drive", 1)
	if lost := f.tell(2, Member{Opening: 1}).Lost; lost != "" {
		t.Errorf("the new file is lost too: %s", lost)
	}
}

// anyDrive is a queue that opens whatever it is asked to.
type anyDrive struct{ device.Queue }

var errOpened = errors.New("it was opened")

func (anyDrive) Open(string) (device.Device, error) { return nil, errOpened }

func TestAnOfflineDriveIsOpenedUnderNoName(t *testing.T) {
	f := newFixture(t)
	f.tell(1, Member{Opening: 1})
	f.must(f.Do(t.Context(), Order{Action: Hold, Member: memberID()}))
	f.must(os.Symlink("drive", f.dir+"/alias"))
	f.write("reset", 1)
	f.write("other", 2)
	expect := func(name string, want error) {
		t.Helper()
		if _, err := f.Guard(anyDrive{}).Open(filepath.Join(f.dir, name)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
	if !f.tell(2, Member{}).Offline {
		t.Error("the next head isn't told that the drive is offline")
	}
	f.write("drive", 0) // its label can't be read during the update
	for name, want := range map[string]error{"drive": ErrOffline, "alias": ErrOffline, "reset": ErrOffline, "other": errOpened} {
		expect(name, want)
	}
	f.must(f.Do(t.Context(), Order{Action: Release, Member: memberID()}))
	expect("drive", errOpened)
	if !f.tell(2, Member{}).Offline || f.tell(2, Member{Opening: 1}).Offline {
		t.Error("the drive must be offline until it is up, and no longer")
	}
}
