package journal_test

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/basaltstore/basalt/disk/journal"
)

func TestTheRingIsSealedWhileAReplayStandsStill(t *testing.T) {
	f := newFixture(t, 1)
	f.append(40, 100_000)
	visited := 0
	must(t, f.Replay(0, func(number uint64, payload []byte) error {
		if number == 1 {
			f.append(int(f.pool.Ring().Size()/100_000), 100_000)
		}
		if !bytes.Equal(payload, f.records[visited]) {
			t.Fatalf("record %d differs", number)
		}
		visited++
		return nil
	}))
	if visited != 40 {
		t.Fatalf("it visited %d records", visited)
	}
}

func TestAReaderThatANewSnapshotOvertakesIsToldSo(t *testing.T) {
	f := newFixture(t, 1)
	f.append(40, 100_000)
	must(t, f.snapshot())
	err := f.ReadSnapshot(func(r io.Reader) error {
		_, err := r.Read(make([]byte, 1))
		must(t, err)
		f.append(1, 100)
		must(t, f.snapshot())
		_, err = io.ReadAll(r)
		return err
	})
	if !errors.Is(err, journal.ErrSuperseded) {
		t.Fatal(err)
	}
}
