// Package mount_test uses the built daemon through a real FUSE mount.
package mount_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// secondMount is configuration for another mount of the same tenant.
const secondMount = "[[mount]]\npath = 'second'\ntenant = 'main'\n"

// asNobody runs the command that follows it as an ordinary user.
const asNobody = "setpriv --reuid=65534 --regid=65534 --clear-groups "

// place is a bucket and its folder in the mount.
type place struct {
	harness.Bucket
	t      *testing.T
	daemon *appliance
	dir    string
}

func start(t *testing.T, extra string) place {
	t.Helper()
	return newPlace(t, launch(t, harness.Options{Extra: extra}), "files")
}

func newPlace(t *testing.T, d *appliance, bucket string) place {
	t.Helper()
	return place{harness.NewBucket(t, d.Client(), bucket), t, d, filepath.Join(d.Mount, bucket)}
}

// cases runs each function in a bucket of its own, on one daemon.
func cases(t *testing.T, extra string, all map[string]func(*testing.T, place)) {
	d := launch(t, harness.Options{Extra: extra})
	count := 0
	for name, run := range all {
		count++
		t.Run(name, func(t *testing.T) { run(t, newPlace(t, d, fmt.Sprintf("case-%d", count))) })
	}
}

// second returns the same bucket in secondMount.
func (p place) second() place {
	p.dir = filepath.Join(p.daemon.Dir, "second", p.Name)
	return p
}

func (p place) path(name string) string { return p.dir + "/" + name }

func (p place) must(err error) {
	p.t.Helper()
	harness.Must(p.t, err)
}

func (p place) fails(err, want error) {
	p.t.Helper()
	if !errors.Is(err, want) {
		p.t.Fatalf("got %v, want %v", err, want)
	}
}

func (p place) write(name, text string) {
	p.t.Helper()
	p.must(os.WriteFile(p.path(name), []byte(text), 0o644))
}

func (p place) put(key, text string) {
	p.t.Helper()
	p.must(p.Put(key, []byte(text)))
}

// open returns a file that is closed when the test ends, at the latest.
func (p place) open(name string, flags int) *os.File {
	p.t.Helper()
	file, err := os.OpenFile(p.path(name), flags, 0o644)
	p.must(err)
	p.t.Cleanup(func() { _ = file.Close() })
	return file
}

func (p place) writeAt(file *os.File, text string, offset int64) {
	p.t.Helper()
	_, err := file.WriteAt([]byte(text), offset)
	p.must(err)
}

func (p place) stat(name string) (stat unix.Stat_t) {
	p.t.Helper()
	p.must(unix.Lstat(p.path(name), &stat))
	return stat
}

// freshStat goes past the kernel's cache.
func (p place) freshStat(name string) unix.Stat_t {
	p.t.Helper()
	p.must(unix.Statx(unix.AT_FDCWD, p.path(name), unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t)))
	return p.stat(name)
}

func (p place) fstat(file *os.File) (stat unix.Stat_t) {
	p.t.Helper()
	p.must(unix.Fstat(int(file.Fd()), &stat))
	return stat
}

func procPath(file *os.File) string { return fmt.Sprintf("/proc/self/fd/%d", file.Fd()) }

func (p place) names(dir string) (names []string) {
	p.t.Helper()
	entries, err := os.ReadDir(p.path(dir))
	p.must(err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// sh runs a script in the folder.
func (p place) sh(script string) string {
	p.t.Helper()
	result := harness.Exec(p.t, p.dir, nil, "sh", "-ec", script)
	if result.Exit != 0 {
		p.t.Fatalf("%s\nexited %d: %s%s", script, result.Exit, result.Stdout, result.Stderr)
	}
	return strings.TrimSpace(result.Stdout)
}

func (p place) same(what string, got []byte, err error, want string) {
	p.t.Helper()
	if err != nil || string(got) != want {
		p.t.Fatalf("%s: got %d bytes %.60q and error %v, want %d bytes %.60q", what, len(got), got, err, len(want), want)
	}
}

func (p place) fileIs(name, want string) {
	p.t.Helper()
	got, err := os.ReadFile(p.path(name))
	p.same("the file "+name, got, err, want)
}

func (p place) objectIs(key, want string) {
	p.t.Helper()
	got, err := p.Get(key)
	p.same("the object "+key, got, err, want)
}

func (p place) handleHas(file *os.File, want string) {
	p.t.Helper()
	got := make([]byte, len(want)+1)
	n, err := unix.Pread(int(file.Fd()), got, 0)
	p.same("the open file", got[:max(n, 0)], err, want)
}

// objectBecomes waits for a publication at RELEASE, which close(2) doesn't wait for.
func (p place) objectBecomes(key, want string) {
	p.t.Helper()
	harness.Eventually(p.t, "the object "+key, func() bool {
		got, err := p.Get(key)
		return err == nil && bytes.Equal(got, []byte(want))
	})
}

func (p place) absent(name string) {
	p.t.Helper()
	p.fails(unix.Lstat(p.path(name), new(unix.Stat_t)), unix.ENOENT)
}

func (p place) keysAre(want ...string) {
	p.t.Helper()
	got, err := p.Keys()
	p.must(err)
	equalLists(p.t, "the keys", got, want...)
}

func (p place) head(key string) *s3.HeadObjectOutput {
	p.t.Helper()
	head, err := p.Client.HeadObject(p.t.Context(), &s3.HeadObjectInput{Bucket: &p.Name, Key: &key})
	p.must(err)
	return head
}

func (p place) enableVersioning() {
	p.t.Helper()
	_, err := p.Client.PutBucketVersioning(p.t.Context(), &s3.PutBucketVersioningInput{
		Bucket: &p.Name, VersioningConfiguration: &types.VersioningConfiguration{Status: types.BucketVersioningStatusEnabled},
	})
	p.must(err)
}

func (p place) versions(key string) *s3.ListObjectVersionsOutput {
	p.t.Helper()
	list, err := p.Client.ListObjectVersions(p.t.Context(), &s3.ListObjectVersionsInput{Bucket: &p.Name, Prefix: &key})
	p.must(err)
	return list
}

func (p place) tags(key string) string {
	p.t.Helper()
	tagging, err := p.Client.GetObjectTagging(p.t.Context(), &s3.GetObjectTaggingInput{Bucket: &p.Name, Key: &key})
	p.must(err)
	var tags []string
	for _, tag := range tagging.TagSet {
		tags = append(tags, *tag.Key+"="+*tag.Value)
	}
	return strings.Join(tags, "&")
}

func (p place) xattr(name, attribute string) string {
	p.t.Helper()
	value := make([]byte, 64<<10)
	n, err := unix.Lgetxattr(p.path(name), attribute, value)
	p.must(err)
	return string(value[:n])
}

// forget makes the kernel ask again for the file's pages.
func (p place) forget(file *os.File) {
	p.t.Helper()
	p.must(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
}

func (p place) freeBytes() int64 {
	p.t.Helper()
	var space unix.Statfs_t
	p.must(unix.Statfs(p.dir, &space))
	return int64(space.Bavail) * space.Frsize
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func equalLists(t *testing.T, what string, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s: got %q, want %q", what, got, want)
	}
}

func noise(seed uint64, size int) string { return string(harness.Noise(seed, size)) }

func soaking() bool { return os.Getenv("BASALT_SOAK") != "" }
