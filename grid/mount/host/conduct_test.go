package host

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

func TestVersions(t *testing.T) {
	h := newHead(t)
	if m := h.mountWith("later", ours, protocol.Hello{Oldest: 1, Newest: 9}); m.Version != protocol.NewestVersion {
		t.Errorf("a later client got version %d", m.Version)
	}
	m := h.dial("too-late", ours).greet(protocol.Hello{Oldest: 8, Newest: 9})
	if !strings.Contains(m.Refusal, "versions 8 to 9") || m.Final || len(h.Sessions()) != 1 {
		t.Errorf("a client of other versions got %+v", m.Welcome)
	}
}

func TestABrokenRuleEndsOnlyThatConnection(t *testing.T) {
	h := newHead(t)
	bystander, maker := h.mount("bystander", ours), new(mount)
	under := func(tag protocol.Tag, args protocol.Args, bulk int) []byte {
		f := maker.frame(args, 1, 0)
		f.Tag, f.Bulk = tag, make([]byte, bulk)
		return append(protocol.AppendFrame(nil, f), f.Bulk...)
	}
	for name, stream := range map[string][]byte{
		"an unknown kind":                protocol.AppendFrame(nil, protocol.Frame{Kind: 200}),
		"a second hello":                 protocol.AppendFrame(nil, protocol.Frame{Kind: protocol.KindHello, Message: &protocol.Hello{}}),
		"a batch that was never sent":    protocol.AppendFrame(nil, protocol.Frame{Kind: protocol.KindDropped, Message: &protocol.Dropped{Batch: 99}}),
		"an endless body":                []byte("\x03\x00\x00\xff\xff\xff\xff\x00\x00\x00\x00"),
		"a tag that doesn't exist":       under(protocol.EndOfTags, &protocol.Sync{}, 0),
		"too much to write":              under(0, &protocol.Write{}, protocol.MaxBulkBytes+1),
		"bulk bytes with a read":         under(0, &protocol.Read{}, 1),
		"a call under a lock's tag":      under(protocol.FirstWaitTag, &protocol.Sync{}, 0),
		"a reclaim of locks at any time": under(0, &protocol.Relock{}, 0),
		"checkpoints side by side":       under(0, &protocol.Checkpoint{}, 0),
	} {
		m := h.mount("client", ours)
		_, _ = m.raw.Write(stream) // the host may hang up before its end
		if a, answered := <-m.replies; answered {
			t.Errorf("%s: got %+v", name, a)
		}
		<-m.served
	}
	bystander.mkdir(bystander.Root, "bucket")
}

func TestAClientThatNeverReadsGetsOneCallForEachTag(t *testing.T) {
	h := newHead(t)
	m := h.dial("client", ours).greet(protocol.Hello{})
	s := h.sessionOf(m)
	s.mu.Lock()
	conn := s.conn
	s.mu.Unlock()
	underWay := func() int {
		conn.tags.Lock()
		defer conn.tags.Unlock()
		return len(conn.calls)
	}
	m.send(m.frame(&protocol.Make{Name: "first", Spec: directory}, 0, m.Root))
	until(func() bool { return s.KnownInodes() == 2 && underWay() == 0 })
	m.send(m.frame(&protocol.Make{Name: "second", Spec: directory}, 0, m.Root))
	until(func() bool { return underWay() == 1 || s.KnownInodes() == 3 })

	other := h.mount("other", ours)
	other.mkdir(other.Root, "second")
	for range 2*ticksPerLease + 2 {
		h.inspect()
	}
	<-m.served
}

func TestAClientThatNeverAcknowledgesIsWaitedForOnlyUnderItsLease(t *testing.T) {
	h := newHead(t)
	m, other := h.mount("client", ours), h.mount("other", ours)
	bucket := other.mkdir(other.Root, "bucket")
	m.lookUp("bucket")
	feed := h.sessionOf(m).feed
	if m.renew() != lease {
		t.Fatal("it got no lease")
	}
	feed.CatchUp()
	m.sluggish.Lock()
	other.send(other.frame(&protocol.Make{Name: "waits", Spec: directory}, 0, bucket))
	batch := <-m.notices
	until(func() bool {
		feed.mu.Lock()
		defer feed.mu.Unlock()
		waiting := !feed.awaited.IsZero()
		if waiting { // time passes
			feed.awaited, feed.leaseEnd = feed.awaited.Add(-lease), time.Now()
		}
		return waiting
	})
	if len(other.replies) > 0 || m.renew() != 0 {
		t.Fatal("the change was answered, or the lease renewed")
	}
	m.acknowledge(batch)
	other.must(<-other.replies)
	other.mkdir(bucket, "does-not-wait")

	for i := range 2 * protocol.MaxNotices {
		feed.Post(files.Notice{Inode: files.Inode(i)})
	}
	feed.mu.Lock()
	defer feed.mu.Unlock()
	if len(feed.queue)+len(feed.stale) > 0 || !feed.all {
		t.Fatalf("%d notices are queued for it", len(feed.queue))
	}
}

func TestANewSessionDoesNotClearAPeersDelays(t *testing.T) {
	h := newHead(t)
	a, began := h.accountOf("client"), time.Now().Add(-4*lease)
	for range 100 { // these overlap
		a.charge(began, began.Add(lease))
	}
	if h.mount("client", ours).renew() != lease {
		t.Fatal("one delay cost it its lease")
	}
	for range 3 {
		began = began.Add(lease)
		a.charge(began, began.Add(lease))
	}
	if h.mount("client", ours).renew() != 0 || h.mount("other", ours).renew() != lease {
		t.Fatal("the wrong peer has a lease")
	}
	if a.inDebt(time.Now().Add(4 * repayment * lease)) {
		t.Fatal("the debt is never paid off")
	}
}

func TestAMountThatNeverResumesIsEvicted(t *testing.T) {
	h := newHead(t)
	m := h.mount("client", ours)
	_, handle := m.create(m.mkdir(m.Root, "bucket"), "file")
	m.must(m.use(handle, &protocol.Lock{Lock: exclusive(handle, 1)}))
	h.restart()
	m = h.mountWith("client", ours, protocol.Hello{Session: m.Session})
	for range resumingGraces*graceTicks + 1 {
		m.renew()
		h.inspect()
	}
	<-m.served
	expect(t, h.sessionOf(h.mount("other", ours)).AwaitReclaims(nil), nil)
}

func TestNoLockOutlastsAnEviction(t *testing.T) {
	h := newHead(t)
	m, other := h.mount("client", ours), h.mount("other", ours)
	id, handle := m.create(m.mkdir(m.Root, "bucket"), "file")
	m.must(m.use(handle, &protocol.Lock{Lock: exclusive(handle, 1)}))
	// A handle is closed between the two steps of a call that reclaims a lock through it.
	second, err := m.open(id, protocol.Open{Read: true})
	expect(t, err, nil)
	s := h.sessionOf(m)
	closing, err := s.handle(second)
	expect(t, err, nil)
	first, err := s.handle(handle)
	expect(t, err, nil)
	m.must(m.use(second, &protocol.Close{}))
	expect(t, s.Relock(id, []files.HeldLock{{Lock: exclusive(0, 1), Through: first.Handle}, {Lock: exclusive(0, 2), Through: closing.Handle}}), nil)

	own, err := other.open(other.lookUp("bucket", "file"), protocol.Open{Read: true})
	expect(t, err, nil)
	expect(t, other.use(own, &protocol.Lock{Lock: exclusive(own, 1)}).Err, filelock.ErrHeld)
	expect(t, h.Evict("client"), nil)
	other.must(other.use(own, &protocol.Lock{Lock: exclusive(own, 1)}))
	h.restart()
	if again := h.mountWith("client", ours, protocol.Hello{Session: m.Session}); again.Session == m.Session {
		t.Fatal("an evicted session has come back")
	}
}

func TestAPeerCannotFloodTheLog(t *testing.T) {
	var lines bytes.Buffer
	h := &Host{log: slog.New(slog.NewTextHandler(&lines, nil)), limits: newLimits(0), accounts: map[string]*account{}}
	defer h.limits.buffers.Close()
	const attempts = 100 * logBurst
	for range attempts {
		h.accountOf("client").log.Warn("noise")
	}
	h.accountOf("other").log.Warn("news")
	if noise := strings.Count(lines.String(), "noise"); noise < logBurst || noise > attempts/2 || !strings.Contains(lines.String(), "news") {
		t.Fatalf("%d of %d lines were logged", noise, attempts)
	}
}
