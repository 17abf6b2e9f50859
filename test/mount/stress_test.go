package mount_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

// storm is a crowd of S3 and mount clients that work on the same few names.
type storm struct {
	place
	steps atomic.Int64
	stop  atomic.Bool
	crowd sync.WaitGroup
}

// rage starts the clients. Errors that no race explains go to complain.
func rage(p place, complain func(format string, args ...any)) *storm {
	s := &storm{place: p}
	for client := range uint64(9) {
		random := rand.New(rand.NewPCG(client, uint64(time.Now().UnixNano())))
		step := []func(*rand.Rand) error{s.s3Step, fileStep(p), fileStep(p.second())}[client%3]
		s.crowd.Go(func() {
			for ; !s.stop.Load(); s.steps.Add(1) {
				if err := step(random); err != nil && !raced(err) {
					complain("client %d: %v", client, err)
				}
			}
		})
	}
	return s
}

func raced(err error) bool {
	expected := []error{unix.ENOENT, unix.EEXIST, unix.ENOTEMPTY, unix.EISDIR, unix.ENOTDIR, unix.EINVAL, unix.ESTALE, unix.EPERM, unix.EXDEV}
	return harness.ErrorCode(err) == "NoSuchKey" || slices.ContainsFunc(expected, func(e error) bool { return errors.Is(err, e) })
}

func stormName(random *rand.Rand) string {
	return []string{"", "x/", "y/", "x/y/"}[random.IntN(4)] + []string{"a", "b", "x", "y"}[random.IntN(4)]
}

func (s *storm) s3Step(random *rand.Rand) error {
	switch key := stormName(random); random.IntN(5) {
	case 0, 1:
		return s.Put(key, harness.Noise(random.Uint64(), random.IntN(20000)))
	case 2:
		return s.Delete(key)
	case 3:
		_, err := s.Get(key)
		return err
	default:
		_, err := s.Keys()
		return err
	}
}

func fileStep(p place) func(*rand.Rand) error {
	return func(random *rand.Rand) (err error) {
		switch name, other := p.path(stormName(random)), p.path(stormName(random)); random.IntN(14) {
		case 0, 1:
			err = os.WriteFile(name, harness.Noise(random.Uint64(), random.IntN(20000)), 0o644)
		case 2:
			_, err = os.ReadFile(name)
		case 3:
			_, err = os.ReadDir(name)
		case 4:
			err = unix.Mkdir(name, 0o755)
		case 5, 6:
			err = os.Remove(name)
		case 7:
			err = unix.Link(name, other)
		case 8:
			err = os.Truncate(name, random.Int64N(30000))
		case 9:
			err = unix.Setxattr(name, "user.note", []byte(other), 0)
		case 10:
			err = renameWhileWriting(name, other, []uint{0, unix.RENAME_EXCHANGE}[random.IntN(2)])
		default:
			err = unix.Rename(name, other)
		}
		return err
	}
}

func renameWhileWriting(name, other string, flags uint) error {
	file, err := os.OpenFile(name, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	_, err = file.WriteString(name)
	if renamed := unix.Renameat2(unix.AT_FDCWD, name, unix.AT_FDCWD, other, flags); renamed != nil && !raced(renamed) {
		err = renamed
	}
	return errors.Join(err, file.Close())
}

func (s *storm) await(steps int64) {
	s.t.Helper()
	for goal := s.steps.Load() + steps; s.steps.Load() < goal && !s.t.Failed(); {
		before := s.steps.Load()
		harness.Eventually(s.t, "progress", func() bool { return s.steps.Load() > before })
	}
}

// calm waits for every client, so a single stuck one fails the test.
func (s *storm) calm() {
	s.t.Helper()
	s.stop.Store(true)
	var ended atomic.Bool
	go func() {
		s.crowd.Wait()
		ended.Store(true)
	}()
	harness.Eventually(s.t, "every client to finish", ended.Load)
}

func TestSoakS3AndMountWritersNeverDeadlock(t *testing.T) {
	p := start(t, secondMount)
	s := rage(p, t.Errorf)
	steps := int64(5000)
	if soaking() {
		steps = 100000
	}
	s.await(steps)
	p.enableVersioning()
	s.await(steps)
	s.calm()

	harness.Eventually(t, "both mounts and S3 to agree", func() bool {
		const list = "find . -type f -exec md5sum {} + | cut -c-32 | sort"
		keys, err := p.Keys()
		p.must(err)
		copies := place{t: t, dir: t.TempDir()}
		for n, key := range slices.DeleteFunc(keys, func(key string) bool { return strings.HasSuffix(key, "/") }) {
			data, err := p.Get(key)
			p.must(err)
			copies.write(fmt.Sprint(n), string(data))
		}
		return p.sh(list) == copies.sh(list) && p.second().sh(list) == copies.sh(list)
	})
}

func TestADaemonThatIsKilledInAStormDiesAndReturns(t *testing.T) {
	p := start(t, secondMount)
	for range 5 {
		s := rage(p, func(string, ...any) {})
		s.await(300)
		p.daemon.Kill()
		s.calm()
		p.daemon.Start()
		p.sh("find . -type f -exec cat {} + > /dev/null")
	}
}

func TestAFileThatIsReplacedOverAndOverAlwaysOpensWhole(t *testing.T) {
	p := start(t, "")
	version := func(n int) []byte { return bytes.Repeat([]byte{byte(n)}, 5000) }
	p.must(p.Put("key", version(0)))
	var writers sync.WaitGroup
	var done atomic.Int32
	for _, replace := range []func(data []byte) error{
		func(data []byte) error { return p.Put("key", data) },
		func(data []byte) error {
			return errors.Join(os.WriteFile(p.path("next"), data, 0o644), unix.Rename(p.path("next"), p.path("key")))
		},
	} {
		writers.Go(func() {
			defer done.Add(1)
			for n := range 300 {
				if err := replace(version(n)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	defer writers.Wait()
	for done.Load() < 2 {
		if _, err := os.Stat(p.path("key")); err != nil {
			t.Fatal(err)
		}
		got, err := os.ReadFile(p.path("key"))
		if err != nil || len(got) == 0 || !bytes.Equal(got, version(int(got[0]))) {
			t.Fatalf("read %d bytes: %v", len(got), err)
		}
	}
}
