package files_test

import (
	"crypto/md5"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func (m *mount) holds(want map[string]string) {
	m.t.Helper()
	got := map[string]string{}
	m.visit("", func(name string, attr files.Attr) {
		got[name] = m.read(attr)
		if m.published(name) == nil || m.published(name).Size != attr.Size {
			m.t.Errorf("S3 doesn't see %s as the mount does", name)
		}
	})
	if !maps.Equal(got, want) {
		m.t.Fatalf("the bucket holds %.40q, want %.40q", got, want)
	}
}

func noise(seed uint64, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return string(data)
}

func TestRecoveryPublishesSavedDrafts(t *testing.T) {
	m, large := newMount(t, 1), noise(1, 3<<20)
	m.must(m.write("old", "published text").Close())
	m.write("old", "PUBLISHED")
	m.write("large", large)
	m.write("before", "renamed")
	m.write("removed", large)
	m.must(m.write("linked", "one").Close())
	linked := m.write("linked", "two")
	m.must(m.SetXattr(files.Caller{}, linked.Inode(), "user.note", "kept", files.XattrOptions{}))
	m.must(m.SaveDrafts())
	if m.published("large") != nil || m.published("old").ETag.Sum != md5.Sum([]byte("published text")) {
		t.Fatal("S3 sees a saved draft")
	}

	m.must(m.Rename(files.Caller{}, m.name("before"), m.name("after"), files.Replace))
	top := m.name("any").Dir
	_, err := m.Link(files.Caller{}, linked.Inode(), top, "link")
	m.must(errors.Join(err, m.Unlink(files.Caller{}, top, "linked"), m.Unlink(files.Caller{}, top, "removed")))
	m.write("unsaved", "lost")
	m.must(m.Sync())
	m.crash()

	m.holds(map[string]string{"old": "PUBLISHED text", "large": large, "after": "renamed", "link": "two", "unsaved": ""})
	if note, _ := m.published("link").Metadata.Get("note"); note != "kept" {
		t.Errorf("the draft's metadata came back as %q", note)
	}
	if m.published("large").ETag.Sum != md5.Sum([]byte(large)) {
		t.Error("a recovered file that was written in order lost its MD5")
	}
}

func TestRecoveryDropsADraftThatTheBucketRefuses(t *testing.T) {
	m := newMount(t, 1)
	m.must(m.write("old", "old").Close())
	m.write("old", noise(1, 100<<10))
	m.write("new", noise(2, 100<<10))
	m.must(m.SaveDrafts())
	m.bucketQuota = 1 << 10
	m.crash()
	m.holds(map[string]string{"old": "old"})
}

func TestAnOverwrittenFileIsRewrittenWhenItIsQuiet(t *testing.T) {
	const size, block = 4 << 20, 4 << 10
	m, random := newMount(t, 1), rand.New(rand.NewPCG(1, 1))
	want := []byte(noise(0, size))
	h := m.write("file", string(want))
	for n := range uint64(1500) {
		at, data := random.IntN(size/block)*block, noise(n+1, block)
		copy(want[at:], data)
		m.must(h.WriteAt([]byte(data), int64(at), files.WriteOptions{}))
		if n%50 == 49 {
			m.must(h.Sync())
		}
	}
	before := m.published("file")
	m.Compact(t.Context())
	if !m.published("file").Content.Fragmented() {
		t.Fatal("a file that has just been written was rewritten")
	}
	m.must(m.write("other", "text").Close())
	m.Compact(t.Context())
	if !m.published("file").Content.Fragmented() {
		t.Fatal("the rewrite didn't give way to another client")
	}
	m.Compact(t.Context())
	after := m.published("file")
	if after.Content.Fragmented() || after.ETag != before.ETag || after.Written != before.Written {
		t.Fatalf("after the rewrite: fragmented %t, %+v, was %+v", after.Content.Fragmented(), after.Summary, before.Summary)
	}
	m.must(errors.Join(h.WriteAt([]byte("end"), size, files.WriteOptions{}), h.Close()))
	m.holds(map[string]string{"file": string(want) + "end", "other": "text"})
}

func TestAFileThatIsNeverLeftAloneGivesBackItsDeadSpace(t *testing.T) {
	const size, block = 8 << 20, 64 << 10
	m, random := newMount(t, 1), rand.New(rand.NewPCG(1, 1))
	want := []byte(noise(0, size))
	h := m.write("file", string(want))
	m.must(h.Sync())
	fresh := m.used()
	overwrite := func(blocks int) {
		for range blocks {
			at, data := random.IntN(size-block), noise(random.Uint64(), block)
			copy(want[at:], data)
			m.must(errors.Join(h.WriteAt([]byte(data), int64(at), files.WriteOptions{}), h.Sync()))
		}
	}
	overwrite(100)
	if m.used() < fresh*3/2 {
		t.Fatalf("overwriting took the file only from %d to %d bytes", fresh, m.used())
	}
	var compaction sync.WaitGroup
	compaction.Go(func() { m.Compact(t.Context()) })
	overwrite(5)
	compaction.Wait()
	overwrite(1)
	if m.used() > fresh*5/4 {
		t.Errorf("the file takes %d bytes, and took %d when it was new", m.used(), fresh)
	}
	m.must(h.Close())
	m.holds(map[string]string{"file": string(want)})
}

func TestRenamingADirectoryWritesTheSameWhateverItHolds(t *testing.T) {
	m := newMount(t, 1)
	dir, err := m.Make(m.name("any").Dir, "a", files.Spec{Mode: syscall.S_IFDIR | 0o755})
	m.must(err)
	for n := range 2000 {
		_, err := m.Make(dir.Inode, fmt.Sprint("file", n), files.Spec{Mode: syscall.S_IFREG | 0o644})
		m.must(err)
	}
	m.must(m.Sync())
	before := m.written()
	m.must(errors.Join(m.Rename(files.Caller{}, m.name("a"), m.name("b"), files.Replace), m.Sync()))
	if written := m.written() - before; written > 3*4096 {
		t.Errorf("the rename wrote %d bytes", written)
	}
	if m.published("a/file7") != nil || m.published("b/file7") == nil {
		t.Error("the keys didn't move")
	}
}

func TestAKernelThatKnowsTooManyInodesIsAskedToLetGo(t *testing.T) {
	m, inodes := newMount(t, 1), map[string]files.Inode{}
	top := m.name("any").Dir
	for n := range maxInodes + 98 { // beside the root and the bucket
		attr, err := m.Make(top, fmt.Sprint(n), files.Spec{Mode: syscall.S_IFREG})
		m.must(err)
		inodes[fmt.Sprint(n)] = attr.Inode
	}
	m.Trim()
	for range 100 {
		notice := <-m.kernel
		if notice.Inode != top {
			t.Fatalf("the kernel was told %+v", notice)
		}
		m.Forget(inodes[notice.Entry], 1)
		if _, err := m.Stat(inodes[notice.Entry]); !errors.Is(err, fault.Stale) {
			t.Fatalf("a forgotten inode is still there: %v", err)
		}
	}
}

// written returns the bytes that the drives have taken.
func (m *mount) written() (bytes uint64) {
	for _, drive := range m.core.Pool.Drives() {
		bytes += drive.Stats().WrittenBytes
	}
	return bytes
}

// used returns the bytes that chunks take, before parity.
func (m *mount) used() int64 {
	m.must(m.core.Content.Reap(m.t.Context()))
	var totals chunks.Totals
	m.must(m.core.Store.View(func(tx *store.Tx) (err error) {
		totals, err = m.core.Chunks.Totals(tx)
		return err
	}))
	return totals.Stored
}

func TestOpeningAFileRenewsItsLastAccessTime(t *testing.T) {
	m := newMount(t, 1)
	m.must(m.write("file", "text").Close())
	m.must(m.core.Catalog.Update(coretest.Root{}, bucket, func(e *catalog.Edit) error {
		p, err := catalog.Find(e.Tx, e.Bucket, "file")
		if err != nil {
			return err
		}
		p.Version.Written -= record.Time(time.Hour)
		return errors.Join(e.Set(&p.Slot, p.Entry), e.Configure(func(b *catalog.Bucket) error {
			b.LastAccessTime = true
			return nil
		}))
	}))
	m.holds(map[string]string{"file": "text"})
	if v := m.published("file"); v.LastAccess <= v.Written {
		t.Errorf("the last access is %d, and the file was written at %d", v.LastAccess, v.Written)
	}
}
