package host

import (
	"bytes"
	"strings"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

func TestNoInodeLeadsOutOfAScope(t *testing.T) {
	h := newHead(t)
	owner := h.mount("owner", ours)
	bucket := owner.mkdir(owner.Root, "secret")
	dir := owner.mkdir(bucket, "dir")
	closed, linked := owner.put(dir, "closed", "text"), owner.put(dir, "linked", "text")
	owner.must(owner.ask(&protocol.Link{Name: "again"}, linked, dir))
	unnamed, _ := owner.create(dir, "")
	moved, _ := owner.create(dir, "open")
	owner.must(owner.ask(&protocol.Rename{From: "open", To: "moved"}, dir, dir))
	owner.mkdir(owner.Root, "public")
	secrets := map[string]files.Inode{"secret": bucket, "dir": dir, "closed": closed, "linked": linked, "": unnamed, "moved": moved}

	// The stranger asks for the owner's tenant, name and session.
	stranger := h.mountWith("stranger", theirs, protocol.Hello{Session: owner.Session, Scope: files.Scope{Tenant: ours}})
	neighbour := h.mountWith("neighbour", ours, protocol.Hello{Scope: files.Scope{Bucket: "public"}})
	if stranger.Session == owner.Session {
		t.Fatal("the stranger got the owner's session")
	}
	expect(t, stranger.ask(&protocol.Lookup{Name: "secret"}, stranger.Root).Err, fault.NoSuchKey)
	expect(t, stranger.ask(&protocol.Remove{Name: "public", Directory: true}, stranger.Root).Err, fault.NoSuchKey)
	expect(t, neighbour.ask(&protocol.Reclaim{Inode: owner.Root}).Err, fault.Stale)
	if m := h.dial("stranger", theirs).greet(protocol.Hello{Scope: files.Scope{Tenant: ours, Bucket: "secret"}}); !m.Final {
		t.Fatalf("another tenant's bucket: got %+v", m.Welcome)
	}
	try := func(m *mount) {
		for name, id := range secrets {
			expect(t, m.ask(&protocol.Reclaim{Inode: id, At: files.Name{Dir: dir, Name: name}}).Err, fault.Stale)
			for _, a := range []answer{
				m.ask(&protocol.Stat{}, id), m.ask(&protocol.Open{Read: true, Reopen: true}, id), m.ask(&protocol.Relock{}, id),
				m.ask(&protocol.Link{Name: "mine"}, id, m.Root), m.ask(&protocol.Rename{From: "a", To: "b"}, m.Root, id),
				m.ask(&protocol.Reclaim{Inode: id, At: files.Name{Dir: id, Name: ".asof"}}),
			} {
				if a.Unknown != files.To(id) {
					t.Fatalf("%q: got %+v", name, a)
				}
			}
		}
		expect(t, m.use(owner.handles, &protocol.Read{Length: 1}).Err, fault.Stale)
	}
	try(stranger)
	try(neighbour)
	// A new connection has looked nothing up, so the head has to find them in the store.
	owner = h.mountWith("owner", ours, protocol.Hello{Session: owner.Session})
	try(stranger)
	try(neighbour)
	for name, id := range secrets {
		owner.must(owner.ask(&protocol.Reclaim{Inode: id, At: files.Name{Dir: dir, Name: name}}))
	}
}

func TestAReadOnlyMountChangesNothing(t *testing.T) {
	h := newHead(t)
	writer := h.mount("writer", ours)
	writer.put(writer.mkdir(writer.Root, "bucket"), "file", "text")
	m := h.mountWith("reader", ours, protocol.Hello{Scope: files.Scope{ReadOnly: true}})
	dir, id := m.lookUp("bucket"), m.lookUp("bucket", "file")
	for _, a := range []answer{
		m.ask(&protocol.Make{Name: "other", Spec: directory}, m.Root), m.ask(&protocol.Make{Name: "other", Spec: regular}, dir),
		m.ask(&protocol.Remove{Name: "file"}, dir), m.ask(&protocol.Rename{From: "file", To: "other"}, dir, dir),
		m.ask(&protocol.Link{Name: "other"}, id, dir), m.ask(&protocol.Update{Size: files.To[int64](0)}, id),
		m.ask(&protocol.SetXattr{Name: "user.a"}, id), m.exchange(m.frame(&protocol.Open{Write: true, Reopen: true}, 1, id)),
	} {
		expect(t, a.Err, fault.ReadOnly)
	}
	handle, err := m.open(id, protocol.Open{Read: true})
	expect(t, err, nil)
	expect(t, m.write(handle, []byte("x")), fault.NotPermitted)
}

// Every call is made on every kind of inode, with names that are none.
func TestCallsThatNoKernelMakesLeaveTheTreeWhole(t *testing.T) {
	h := newHead(t)
	m := h.mount("client", ours)
	bucket := m.mkdir(m.Root, "bucket")
	dir, file := m.mkdir(bucket, "dir"), m.put(bucket, "file", "text")
	symlink := m.must(m.ask(&protocol.Make{Name: "symlink", Spec: files.Spec{Mode: syscall.S_IFLNK, Target: "file"}}, bucket))
	pipe := m.must(m.ask(&protocol.Make{Name: "pipe", Spec: files.Spec{Mode: syscall.S_IFIFO}}, bucket))
	refuse := func(args protocol.Args, inodes ...files.Inode) {
		t.Helper()
		m.handles++
		if a := m.exchange(m.frame(args, m.handles, inodes...)); a.Err == nil || fault.CodeOf(a.Err) == fault.Internal {
			t.Errorf("%#v on %v: got %v", args, inodes, a.Err)
		}
	}
	enter := func(dir files.Inode, name string) {
		t.Helper()
		refuse(&protocol.Lookup{Name: name}, dir)
		refuse(&protocol.Make{Name: name, Spec: directory}, dir)
		refuse(&protocol.Create{Name: name, Spec: regular}, dir)
		refuse(&protocol.Link{Name: name}, file, dir)
		refuse(&protocol.Remove{Name: name}, dir)
		refuse(&protocol.Remove{Name: name, Directory: true}, dir)
		refuse(&protocol.Rename{From: "file", To: name}, bucket, dir)
		refuse(&protocol.Rename{From: name, To: "other"}, dir, bucket)
	}
	for _, name := range []string{"", ".", "..", "/", "a/b", "dir/", "a\x00b", strings.Repeat("n", 256)} {
		enter(dir, name)
		enter(m.Root, name)
	}
	for _, id := range []files.Inode{file, symlink, pipe} {
		enter(id, "name")
		refuse(&protocol.Create{Spec: regular, Unnamed: true}, id)
		refuse(&protocol.ReadPage{Page: files.Page{Bytes: 4096, EntryBytes: 32}}, id)
	}
	for _, id := range []files.Inode{m.Root, dir, symlink, pipe} {
		refuse(&protocol.Open{Write: true}, id)
		refuse(&protocol.Update{Size: files.To[int64](1)}, id)
	}
	for _, id := range []files.Inode{m.Root, dir, file} {
		refuse(&protocol.Readlink{}, id)
	}
	for _, target := range []string{"", "a\x00b", strings.Repeat("t", 4096)} {
		refuse(&protocol.Make{Name: "bad", Spec: files.Spec{Mode: syscall.S_IFLNK, Target: target}}, dir)
	}
	refuse(&protocol.Link{Name: "again"}, dir, bucket)
	refuse(&protocol.Rename{From: "dir", To: "inside"}, bucket, dir)
	refuse(&protocol.SetXattr{Name: "user.a"}, m.Root)

	// A directory's own object has an inode, which the next bucket's follows.
	for id := m.mkdir(m.Root, "next") - 1; id > bucket; id-- {
		if id != dir && m.ask(&protocol.Reclaim{Inode: id, At: files.Name{Dir: dir}}).Err == nil {
			t.Errorf("the object of a directory was reclaimed as the file %d", id)
		}
	}
}

func TestANumberMakesOneInodeAtMost(t *testing.T) {
	h := newHead(t)
	m := h.mount("client", ours)
	bucket := m.mkdir(m.Root, "bucket")
	first, number := m.mkdir(bucket, "first"), m.calls
	m.must(m.ask(&protocol.Sync{}))
	h.restart()
	m = h.mountWith("client", ours, protocol.Hello{Session: m.Session})
	again := func(number uint64) answer {
		m.calls = number - 1
		f := m.frame(&protocol.Make{Name: "second", Spec: directory}, 0, bucket)
		f.Tag = protocol.ResumeTag
		return m.exchange(f)
	}
	reclaim := m.frame(&protocol.Reclaim{Inode: bucket}, 0)
	reclaim.Tag = protocol.ResumeTag
	m.must(m.exchange(reclaim))
	if id := m.must(again(number)); id != first {
		t.Fatalf("a repeated call made %d beside %d", id, first)
	}
	expect(t, again(0).Err, fault.InvalidArgument)
	expect(t, again(files.FirstCall+files.CallWindow).Err, fault.InvalidArgument)
	if id := m.must(again(number + 1)); id == first {
		t.Fatal("two directories have one inode")
	}
}

// A client knows which inode a creation will get, and can ask for it while that is failing.
func TestAFailedCreationLeavesNoInode(t *testing.T) {
	h := newHead(t)
	m := h.mount("client", ours)
	bucket := m.mkdir(m.Root, "bucket")
	next := m.mkdir(bucket, "taken") + 1
	s, number := h.sessionOf(m), m.calls
	known, release := s.KnownInodes(), func() {}
	// The creation waits for this transaction.
	expect(t, h.store.UpdateNoWait(func(*store.Tx) error {
		m.send(m.frame(&protocol.Create{Name: "taken", Spec: regular}, 1, bucket))
		until(func() bool { return s.KnownInodes() > known })
		release, _ = s.Hold([]files.Inode{next})
		return s.Reclaim(next, files.Name{})
	}), fault.Stale)
	expect(t, (<-m.replies).Err, fault.Exists)
	m.calls = number
	expect(t, m.ask(&protocol.Make{Name: "dir", Spec: directory}, bucket).Err, fault.InvalidArgument)
	release()
	m.calls = number
	if id := m.mkdir(bucket, "dir"); id != next {
		t.Fatalf("got inode %d, want %d", id, next)
	}
	m.put(next, "file", "text")
}

func TestAReadShowsNothingOfAnEarlierBuffer(t *testing.T) {
	h := newHead(t)
	owner, m := h.mount("owner", ours), h.mount("client", theirs)
	_, secret := owner.create(owner.mkdir(owner.Root, "secret"), "file")
	id, handle := m.create(m.mkdir(m.Root, "bucket"), "holes")
	for _, size := range []int{smallBytes, protocol.MaxBulkBytes} {
		m.must(m.ask(&protocol.Update{Size: files.To(int64(size - 1))}, id))
		expect(t, owner.write(secret, bytes.Repeat([]byte("s"), size)), nil)
		if a := m.use(handle, &protocol.Read{Length: int64(size)}); !bytes.Equal(a.bulk, make([]byte, size-1)) {
			t.Fatalf("read %d bytes of %d, %d of them another tenant's: %v", len(a.bulk), size-1, bytes.Count(a.bulk, []byte("s")), a.Err)
		}
	}
	blind, err := m.open(id, protocol.Open{Write: true})
	expect(t, err, nil)
	expect(t, m.use(blind, &protocol.Read{Length: 1}).Err, fault.Denied)
	expect(t, m.use(handle, &protocol.Copy{Source: blind, Length: 1}).Err, fault.Denied)
}

func TestTheModeOfARemovedFileIsSaved(t *testing.T) {
	h := newHead(t)
	m := h.mount("client", ours)
	bucket := m.mkdir(m.Root, "bucket")
	id := m.put(bucket, "file", "text")
	handle, err := m.open(id, protocol.Open{Read: true})
	expect(t, err, nil)
	m.must(m.ask(&protocol.Remove{Name: "file"}, bucket))
	m.must(m.ask(&protocol.Update{Mode: files.To[uint32](0o600)}, id))
	expect(t, h.core.Files.SaveDrafts(), nil)
	if a := m.use(handle, &protocol.Read{Length: 9}); string(a.bulk) != "text" {
		t.Fatalf("read %q: %v", a.bulk, a.Err)
	}
}

func TestOpenFilesCountTowardsAQuota(t *testing.T) {
	h := newHead(t)
	m := h.mount("client", limited)
	one, other, most := m.mkdir(m.Root, "one"), m.mkdir(m.Root, "other"), make([]byte, quotaBytes*3/4)
	first, handle := m.create(one, "")
	_, second := m.create(other, "")
	expect(t, m.write(handle, most), nil)
	expect(t, m.write(second, most), fault.Quota)
	m.must(m.exchange(m.frame(&protocol.Update{Size: files.To[int64](0)}, handle, first)))
	expect(t, m.write(second, most), nil)
	m.must(m.use(second, &protocol.Close{}))

	removed, err := m.open(m.put(one, "file", string(most)), protocol.Open{Read: true})
	expect(t, err, nil)
	m.must(m.ask(&protocol.Remove{Name: "file"}, one))
	expect(t, m.write(handle, most), fault.Quota)
	m.must(m.use(removed, &protocol.Close{}))
	expect(t, m.write(handle, most), nil)
}
