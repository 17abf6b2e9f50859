package host

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

func TestSessionsAreLimited(t *testing.T) {
	h := newHead(t)
	admitted := func(peer string) (count int) {
		for h.dial(peer, ours).greet(protocol.Hello{Name: fmt.Sprint(count)}).Refusal == "" {
			count++
		}
		return count
	}
	h.limits.sessions = 4 * maxSessionsPerPeer
	if count := admitted("first"); count != maxSessionsPerPeer {
		t.Fatalf("one peer got %d sessions", count)
	}
	h.limits.sessions = maxSessionsPerPeer + 1
	if second, third := admitted("second"), admitted("third"); second != 1 || third != 0 {
		t.Fatalf("with room for one more, two peers got %d and %d sessions", second, third)
	}
}

// openAll opens a file until that is refused, and returns how often it could.
func (m *mount) openAll(id files.Inode) (count int) {
	for ; ; count++ {
		if _, err := m.open(id, protocol.Open{Read: true}); err != nil {
			expect(m.t, err, files.ErrTooManyOpen)
			return count
		}
	}
}

func TestAPeerLeavesOpenFilesForTheOthers(t *testing.T) {
	h := newHead(t)
	h.limits.openFiles.limit = 8 * assuredOpenFiles
	first := h.mount("a", ours)
	first.put(first.mkdir(first.Root, "bucket"), "file", "")
	for i, want := range []int{4 * assuredOpenFiles, 2 * assuredOpenFiles, assuredOpenFiles, assuredOpenFiles, assuredOpenFiles} {
		m := h.mount(fmt.Sprint("peer", i), ours)
		if got := m.openAll(m.lookUp("bucket", "file")); got != want {
			t.Fatalf("peer %d opened %d files, want %d", i, got, want)
		}
	}
	for i := range 5 {
		expect(t, h.Evict(fmt.Sprint("peer", i)), nil)
	}
	h.limits.openFiles.limit = 4 * protocol.MaxOpenFiles
	if used, got := h.limits.openFiles.used.Load(), first.openAll(first.lookUp("bucket", "file")); used != 0 || got != protocol.MaxOpenFiles {
		t.Fatalf("%d files stayed counted, and one session opened %d", used, got)
	}
}

func TestLargeRecordsAreLimitedInOpenFilesAndPages(t *testing.T) {
	h := newHead(t)
	h.limits.excess = 0
	m, other := h.mount("client", ours), h.mount("other", ours)
	bucket, large := m.mkdir(m.Root, "bucket"), &protocol.SetXattr{Name: "trusted.large", Value: strings.Repeat("v", protocol.MaxXattrValueBytes)}
	var err error
	count := 0
	for ; err == nil && count < 100; count++ {
		id := m.put(bucket, fmt.Sprint(count), "")
		m.must(m.ask(large, id))
		_, err = m.open(id, protocol.Open{Read: true})
		if _, refusal := m.open(id, protocol.Open{Read: true}); err == nil {
			err = refusal
		}
	}
	expect(t, err, files.ErrTooManyOpen)
	expect(t, m.ask(large, bucket).Err, files.ErrTooManyOpen)
	_, err = other.open(other.lookUp("bucket", "0"), protocol.Open{Read: true})
	expect(t, err, nil)
	m.must(m.ask(&protocol.Resumed{}))
	m.put(bucket, "after", "")

	a := m.ask(&protocol.ReadPage{Page: files.Page{Offset: 2, Bytes: protocol.MaxPageBytes, EntryBytes: 32}}, bucket)
	if want := files.PageRecordBytes / protocol.MaxXattrValueBytes; len(a.Entries) != want || a.Position.Ended {
		t.Fatalf("a page has %d of %d large entries, want %d: %v", len(a.Entries), count, want, a.Err)
	}
}

func TestUnsavedFilesAreLimited(t *testing.T) {
	h := newHead(t)
	h.limits.unsaved = 1
	m := h.mount("client", ours)
	bucket := m.mkdir(m.Root, "bucket")
	const count = 3 * files.AssuredUnsaved
	for i := range count {
		_, handle := m.create(bucket, fmt.Sprint(i))
		expect(t, m.write(handle, []byte("text")), nil)
	}
	receipts, err := h.sessionOf(m).Receipts()
	unsaved := count
	for _, receipt := range receipts {
		if receipt.Covers {
			unsaved--
		}
	}
	if unsaved != files.AssuredUnsaved+1 {
		t.Fatalf("%d files are unsaved: %v", unsaved, err)
	}
}

func TestLocksAndWaitsAreLimited(t *testing.T) {
	h := newHead(t)
	h.limits.lockWaits.limit = 0
	m := h.mount("client", ours)
	bucket := m.mkdir(m.Root, "bucket")
	var handle uint64
	for i := range files.MaxRemoteLocks/filelock.MaxPerFile + 1 {
		var id files.Inode
		id, handle = m.create(bucket, fmt.Sprint(i))
		locks := make([]filelock.Lock, filelock.MaxPerFile)
		for i := range locks {
			locks[i] = exclusive(handle, 1)
		}
		if err := m.ask(&protocol.Relock{Locks: locks}, id).Err; errors.Is(err, filelock.ErrTooMany) != (i*len(locks) == files.MaxRemoteLocks) {
			t.Fatalf("the locks of file %d: got %v", i, err)
		}
	}
	expect(t, m.use(handle, &protocol.Lock{Lock: exclusive(handle, 1)}).Err, filelock.ErrTooMany)

	for i := range protocol.Tag(assuredLockWaits + 1) {
		f := m.frame(&protocol.Lock{Lock: exclusive(1, 2)}, 1)
		f.Tag = protocol.FirstWaitTag + i
		m.send(f)
	}
	expect(t, (<-m.replies).Err, filelock.ErrTooMany)
	expect(t, h.Evict("client"), nil)
	if waits := h.limits.lockWaits.used.Load(); waits != 0 {
		t.Fatalf("%d waits outlast an eviction", waits)
	}
}

func TestThePeerWithTheMostInodesStartsOver(t *testing.T) {
	h := newHead(t)
	modest := h.mount("modest", ours)
	bucket := modest.mkdir(modest.Root, "bucket")
	long := strings.Repeat("n", 255)
	for _, name := range []string{long, "a", "b"} {
		modest.mkdir(bucket, name)
	}
	var greedy []*mount
	for i := range 3 {
		greedy = append(greedy, h.mountWith("greedy", ours, protocol.Hello{Name: fmt.Sprint(i)}))
		greedy[i].lookUp("bucket", long)
	}
	// The long name counts twice.
	if known := h.sessionOf(modest).KnownInodes(); known != 6 {
		t.Fatalf("the session is charged for %d inodes", known)
	}
	h.limits.inodes = 6 + len(greedy)
	h.inspect()
	for _, m := range greedy {
		until(func() bool { return h.sessionOf(m).KnownInodes() == 1 })
	}
	modest.must(modest.ask(&protocol.Stat{}, bucket))
}

func TestAPathThatMovesHaveMadeEndlessIsRefused(t *testing.T) {
	h := newHead(t)
	m := h.mount("client", ours)
	bucket, long := m.mkdir(m.Root, "bucket"), strings.Repeat("n", 255)
	var deepest files.Inode
	for chain := range 5 {
		dir := m.mkdir(bucket, fmt.Sprint(chain))
		for range 30 {
			dir = m.mkdir(dir, long)
		}
		if chain == 0 {
			deepest = dir
		} else {
			m.must(m.ask(&protocol.Rename{From: fmt.Sprint(chain - 1), To: "moved"}, bucket, dir))
		}
	}
	expect(t, m.ask(&protocol.Update{Mode: files.To[uint32](0o700)}, deepest).Err, fault.NameTooLong)
}

func TestAPageIsFoundFromAnyOffset(t *testing.T) {
	h := newHead(t)
	m := h.mount("client", ours)
	bucket := m.mkdir(m.Root, "bucket")
	for _, name := range []string{"a", "b", "c"} {
		m.mkdir(bucket, name)
	}
	for offset, want := range map[uint64]string{0: "...abc", 2: "abc", 3: "bc", 5: "", 6: "", 1<<64 - 1: ""} {
		a, got := m.ask(&protocol.ReadPage{Page: files.Page{Offset: offset, Bytes: 4096, EntryBytes: 32}}, bucket), ""
		for _, entry := range a.Entries {
			got += entry.Name
		}
		if got != want || a.Err != nil {
			t.Errorf("from %d: got %q and %v, want %q", offset, got, a.Err, want)
		}
	}
}
