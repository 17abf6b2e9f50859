package pool_test

import (
	"errors"
	"testing"

	"github.com/basaltstore/basalt/disk/pool"
)

func TestDataOfNoKnownKindIsErasedOnlyByForce(t *testing.T) {
	for place, offset := range map[string]int64{"start": 0, "middle": driveSize/2 + 12345, "end": driveSize - 1} {
		t.Run(place, func(t *testing.T) {
			m, p := used(t, 3, 1)
			must(t, m.Create("full", driveSize))
			m.Drive("full").Poke([]byte{1}, offset)
			_, err := p.Add(pool.NewDrive{Path: "full"}, pool.Intake{})
			wantError(t, err, pool.ErrNotEmpty, "full holds data")
			wantError(t, pool.Format(m, pool.FormatOptions{Drives: []pool.NewDrive{{Path: "full"}}, RingSize: mib}), pool.ErrNotEmpty)
			if m.Drive("full").Stats().Writes != 0 {
				t.Fatal("a refused drive was written")
			}
			_, err = p.Add(pool.NewDrive{Path: "full"}, pool.Intake{Force: true})
			must(t, err)
		})
	}
}

func TestADriveThatHasLeftNeedsNoForceUntilSomeoneElseUsesIt(t *testing.T) {
	for name, wasDown := range map[string]bool{"erased as it left": false, "left with its labels": true} {
		t.Run(name, func(t *testing.T) {
			m, p := used(t, 4, 1)
			m.Drive("d1").Poke([]byte("an old shard"), driveSize/2)
			if wasDown {
				p.Fault(1, errors.New("pulled"))
			}
			must(t, p.Remove(1))
			if contents, err := pool.Inspect(m, "d1"); err != nil || contents.Released == wasDown {
				t.Fatalf("found %+v, %v", contents, err)
			}
			must(t, m.Attach("reused", m.Drive("d1").Clone()))
			m.Drive("reused").Poke([]byte("someone's backup"), 0)
			_, err := p.Add(pool.NewDrive{Path: "reused"}, pool.Intake{})
			wantError(t, err, pool.ErrNotEmpty)
			_, err = p.Add(pool.NewDrive{Path: "d1"}, pool.Intake{})
			must(t, err)
		})
	}
}
