package simulation

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/grid/mount/host"
)

// These tests take two mounts without programs through what a random run rarely reaches. Nobody is evicted unasked.

const (
	fileA = plainBucket + "/a"
	fileB = plainBucket + "/b"
)

type scene struct {
	*world
	one, two *boot
}

// play has a step that fails end the scene, and then demands that the mounts leave nothing behind.
func play(t *testing.T, steps func(*scene)) {
	t.Parallel()
	w := newWorld(t.Context(), 0, t.TempDir(), defects{})
	w.grace = time.Hour
	err := w.run(func() {
		w.fleet.insist("the buckets are made", w.fleet.furnish)
		s := &scene{w, w.clients[0].connect(true), w.clients[1].connect(true)}
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			s.must(context.Cause(w.ctx))
			steps(s)
			s.must(errors.Join(s.one.mount.Close(), s.two.mount.Close()))
		}()
		w.finish("the scene has ended", func() { <-ended })
		if h := w.head.Load(); h != nil {
			w.fail(errors.Join(h.host.Evict("c1"), h.host.Evict("c2"))) // in case a farewell came too late
		}
		w.conclude()
	})
	if err != nil {
		t.Fatal(err)
	}
}

func (s *scene) must(err error) {
	if err != nil {
		_, _, line, _ := runtime.Caller(1)
		s.fail(fmt.Errorf("line %d: %w", line, err))
		runtime.Goexit()
	}
}

func (s *scene) opened(d *descriptor, err error) *descriptor {
	s.must(err)
	return d
}

func (s *scene) put(name, text string) error {
	return s.s3(func(ctx context.Context, s3 *objects.Service) error {
		_, err := put(ctx, s3, name, []byte(text))
		return err
	})
}

func (s *scene) stores(name, want string) error {
	return s.s3(func(ctx context.Context, s3 *objects.Service) error { return is(want)(get(ctx, s3, name)) })
}

func is(want string) func([]byte, error) error {
	return func(got []byte, err error) error {
		if err == nil && string(got) != want {
			return fmt.Errorf("it holds %q, and should hold %q", got, want)
		}
		return err
	}
}

func fails(err error) error {
	if err == nil {
		return errors.New("it has succeeded")
	}
	return nil
}

// holds reads an open file past the caches.
func holds(d *descriptor, want string) error {
	data := make([]byte, 100)
	n, err := d.Read(data, 0, nil)
	return is(want)(data[:n], err)
}

// lose has the first mount make changes that a crash then takes away. It stays cut off until the network is healed.
func (s *scene) lose(changes func() error) {
	s.must(s.one.mount.Sync())
	s.stallDrives()
	s.must(changes())
	s.network.Isolate(s.one.machine.name)
	s.powerDown()
	s.startHead()
}

func readWrite() files.OpenOptions { return files.OpenOptions{Read: true, Write: true} }

func TestALateReplayDoesNotOverwriteAnotherMountsWrite(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "first"))
		late := s.opened(s.one.open(fileA, readWrite()))
		s.lose(func() error { return late.write([]byte("older"), 0) })
		d := s.opened(s.two.open(fileA, readWrite()))
		s.must(errors.Join(d.write([]byte("newer"), 0), d.close()))
		s.network.HealAll()
		s.must(errors.Join(fails(late.Sync()), fails(late.write([]byte("x"), 0)), fails(late.close())))
		s.must(s.stores(fileA, "newer"))
	})
}

func TestALateRenameDoesNotReplaceANewerObject(t *testing.T) {
	play(t, func(s *scene) {
		s.must(errors.Join(s.put(fileA, "older"), s.put(fileB, "first")))
		s.lose(func() error { return s.one.rename(fileA, fileB, files.Replace) })
		s.must(s.put(fileB, "newer"))
		s.network.HealAll()
		s.must(fails(s.one.mount.Sync()))
		s.must(errors.Join(s.stores(fileA, "older"), s.stores(fileB, "newer")))
	})
}

func TestAFileThatS3ReplacesWhileItsMountIsAwayKeepsItsBytes(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "first"))
		d := s.opened(s.one.open(fileA, readWrite()))
		s.lose(func() error { return d.write([]byte("F"), 0) })
		s.must(s.put(fileA, "newer"))
		s.network.HealAll()
		s.must(errors.Join(holds(d, "First"), d.close(), s.stores(fileA, "newer")))
	})
}

func TestAnOpenFileOutlastsTheReplayOfItsRemoval(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "first"))
		reading, writing := s.opened(s.one.open(fileA, files.OpenOptions{Read: true})), s.opened(s.one.open(fileA, readWrite()))
		s.lose(func() error { return errors.Join(s.one.remove(fileA), writing.write([]byte("F"), 0), writing.close()) })
		s.network.HealAll()
		s.must(errors.Join(holds(reading, "First"), reading.close()))
	})
}

func TestTheWritesToARemovedFileAreNotReplayedOnceItIsClosed(t *testing.T) {
	play(t, func(s *scene) {
		d := s.opened(s.one.create(fileA))
		s.must(errors.Join(s.one.remove(fileA), d.write([]byte("x"), 0), d.close()))
		s.lose(func() error { return nil })
		s.network.HealAll()
		s.must(s.one.mount.Sync())
	})
}

func TestAFileIsFoundAgainAfterLosingTheLinkThatItWasKnownBy(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "first"))
		s.must(s.one.on(fileA, func(_ *call, n *inode) error { return s.one.link(n, fileB) }))
		s.must(s.one.remove(fileA))
		d := s.opened(s.one.open(fileB, readWrite()))
		s.lose(func() error { return d.write([]byte("F"), 0) })
		s.network.HealAll()
		s.must(errors.Join(d.close(), s.stores(fileB, "First")))
	})
}

func TestAnAppendGoesToTheEndAlthoughTheKernelHasTheSizeFromAnEarlierConnection(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "1"))
		s.must(s.one.on(plainBucket, func(_ *call, dir *inode) error {
			mount := s.one.mount
			attr, err := mount.Lookup(dir.id, "a")
			s.must(err)
			s.restartCleanly()
			other := s.opened(s.two.open(fileA, readWrite()))
			s.must(errors.Join(other.append([]byte("2")), other.close()))
			_, err = mount.Lookup(dir.id, "a") // a notice makes the kernel ignore these attributes
			s.must(err)
			f, err := mount.Open(attr.Inode, readWrite())
			s.must(err)
			return errors.Join(f.WriteAt([]byte("3"), attr.Size, files.WriteOptions{Append: true}), f.Close())
		}))
		s.must(s.stores(fileA, "123"))
	})
}

func wholeFile() filelock.Lock {
	return filelock.Lock{Owner: filelock.Owner{ID: processOwner}, End: math.MaxInt64, Mode: filelock.Exclusive}
}

func TestALockIsKeptForAMountThatIsAwayDuringARestart(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "first"))
		holder, rival := s.opened(s.one.open(fileA, readWrite())), s.opened(s.two.open(fileA, readWrite()))
		s.must(holder.TryLock(wholeFile()))
		s.lose(func() error { return holder.write([]byte("F"), 0) })
		tried := make(chan error, 1)
		go func() { tried <- rival.TryLock(wholeFile()) }()
		s.must(s.two.mount.Sync()) // the head serves it
		s.network.HealAll()
		if err := <-tried; !errors.Is(err, filelock.ErrHeld) {
			s.must(fmt.Errorf("the rival's attempt has ended with %w", err))
		}
		s.must(errors.Join(holder.close(), rival.TryLock(wholeFile()), is("First")(rival.readAll()), rival.close()))
	})
}

func TestAMountThatHasLostALockCannotChangeWhatItOpenedUnderIt(t *testing.T) {
	play(t, func(s *scene) {
		s.must(errors.Join(s.put(fileA, "lock"), s.put(fileB, "data")))
		lock := s.opened(s.one.open(fileA, files.OpenOptions{Read: true}))
		s.must(lock.TryLock(wholeFile()))
		s.must(is("data")(s.one.readFile(fileB)))
		s.must(s.head.Load().host.Evict(s.one.machine.name))
		s.must(fails(holds(lock, "lock")))
		_, err := s.one.open(fileB, files.OpenOptions{Write: true, Truncate: true})
		s.must(errors.Join(fails(err), fails(s.one.remove(fileB)), s.stores(fileB, "data")))
		s.must(errors.Join(lock.close(), s.one.remove(fileB)))
	})
}

func TestAReplayKeepsTheInodesAndTheTimes(t *testing.T) {
	play(t, func(s *scene) {
		names := []string{plainBucket, fileA, fileA + "/moved"}
		before := make([]files.Attr, len(names))
		s.must(s.one.on(plainBucket, func(*call, *inode) error { return nil }))
		s.lose(func() (err error) {
			_, err = s.one.mkdir(fileA)
			s.must(err)
			d := s.opened(s.one.create(fileB))
			s.must(errors.Join(d.write([]byte("x"), 0), d.close(), s.one.rename(fileB, names[2], files.Replace)))
			for i := 0; i < len(names) && err == nil; i++ {
				before[i], err = s.one.stat(names[i])
			}
			return err
		})
		s.network.HealAll()
		s.must(s.one.mount.Sync())
		for i, name := range names {
			after, err := s.two.stat(name)
			if s.must(err); after.Inode != before[i].Inode || after.Modified != before[i].Modified {
				s.must(fmt.Errorf("%s was %+v, and is %+v", name, before[i], after))
			}
		}
	})
}

func TestTheCloseOfAFileWithoutANameSucceedsAlthoughItsReplyIsLost(t *testing.T) {
	play(t, func(s *scene) {
		d, name := s.opened(s.one.createUnnamed(fileA)), s.one.machine.name
		s.must(d.Flush())
		s.network.Partition(headName, name)
		closed := make(chan error, 1)
		go func() { closed <- d.Close() }()
		s.await("the head has closed it", func() error {
			// If the connection has ended first, the close is simply sent later.
			if session := s.head.Load().host.Sessions()[0]; session.OpenFiles > 0 && session.State == host.Connected {
				return errors.New("it is open")
			}
			return nil
		})
		s.network.Reset(headName, name)
		s.network.HealAll()
		s.must(<-closed)
	})
}

// That happens if a full pool kept the last head from saving another mount's appends.
func TestTheReplayOfAnAppendLeavesNoHole(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "1"))
		k := newKernel(true)
		mount, err := s.head.Load().Files.Mount("local", scope(), k)
		s.must(err)
		k.attach(mount)
		d, replay := s.opened(k.open(fileA, readWrite())), &files.Call{Replay: true, Outcome: files.Outcome{Appended: files.To(int64(2))}}
		s.must(fails(d.WriteAt([]byte("3"), 2, files.WriteOptions{Caller: files.Caller{Call: replay}, Append: true})))
		s.must(errors.Join(d.close(), mount.Close(), s.stores(fileA, "1")))
	})
}

func TestWritesThatACloseHasRefusedAreNotReplayedOverNewerOnes(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "1"))
		refused, other := s.opened(s.one.open(fileA, readWrite())), s.opened(s.two.open(fileA, files.OpenOptions{Read: true}))
		s.must(refused.write([]byte("older"), 0))
		core, limited := s.head.Load().Core, settings()
		limited.Identities.Tenants[0].QuotaBytes = 2
		s.must(errors.Join(core.Apply(limited), fails(refused.close()), core.Apply(settings()), other.close()))
		d := s.opened(s.two.open(fileA, readWrite()))
		s.must(errors.Join(d.write([]byte("newer"), 0), d.Sync(), d.close()))
		s.lose(func() error { return nil })
		s.network.HealAll()
		s.must(errors.Join(s.one.mount.Sync(), s.stores(fileA, "newer")))
	})
}

func TestTheNextHolderOfALockSeesAFileThatWasCreatedUnderIt(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.put(fileA, "lock"))
		lock := wholeFile()
		lock.Owner.Flock = true
		holder, next := s.opened(s.one.open(fileA, readWrite())), s.opened(s.two.open(fileA, readWrite()))
		s.must(holder.TryLock(lock))
		d := s.opened(s.one.create(fileB))
		s.must(errors.Join(d.write([]byte("data"), 0), holder.close(), next.TryLock(lock)))
		s.must(errors.Join(is("data")(s.two.readFile(fileB)), next.close(), d.close()))
	})
}

func TestAHeadWhoseJournalHasFailedDoesNotShowAMountItsChangesUndone(t *testing.T) {
	play(t, func(s *scene) {
		s.must(s.one.on(plainBucket, func(_ *call, dir *inode) error {
			s.stallDrives()
			_, err := s.one.mkdir(fileA)
			s.must(err)
			began := time.Now()
			s.eachDrive((*sim.Drive).Die)
			s.eachDrive((*sim.Drive).Resume)
			s.must(fails(s.head.Load().engine.Store.Sync()))
			found := make(chan error, 1)
			go func() {
				_, err := s.one.mount.Lookup(dir.id, "a")
				found <- err
			}()
			s.await("the head has answered or hung up", func() error {
				if len(found) == 0 && s.one.client.Status().Outage == nil {
					return errors.New("the call is under way")
				}
				return nil
			})
			s.drives.CutPower()
			staying := time.Since(began) >= 3*lease // on a busy machine the head may have stopped waiting for a successor
			s.powerDown()
			s.eachDrive((*sim.Drive).Revive)
			s.startHead()
			if err := <-found; !staying {
				return err
			}
			return nil
		}))
	})
}
