package host

import (
	"context"
	"errors"
	"net"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

const (
	ours   record.TenantID = "10000000000000000001"
	theirs record.TenantID = "10000000000000000002"
	// limited has a quota of quotaBytes.
	limited    record.TenantID = "10000000000000000003"
	quotaBytes                 = 1 << 20

	// No lease runs out during a test, and the host ticks only when the test says so.
	lease      = time.Hour
	graceTicks = 6 * ticksPerLease
)

// head is a host over a real core on simulated drives. The core's upkeep doesn't run.
type head struct {
	*Host
	t     *testing.T
	pool  *enginetest.Pool
	core  *appliance.Core
	store *store.Store
}

func newHead(t *testing.T) *head {
	h := &head{t: t, pool: enginetest.Format(t, enginetest.Options{})}
	h.start()
	t.Cleanup(h.close)
	return h
}

// capture sets a callback that keeps its first argument, whose type this package can't import.
func capture[A, B any](callback *func(A, B)) *A {
	kept := new(A)
	*callback = func(first A, _ B) { *kept = first }
	return kept
}

func (h *head) start() {
	config := appliance.Config{Storage: h.pool.Config, RemoteMounts: true}
	config.Settings.Identities.Tenants = []identity.TenantConfig{
		{ID: ours, Name: "ours"}, {ID: theirs, Name: "theirs"},
		{ID: limited, Name: "limited", TenantSettings: identity.TenantSettings{QuotaBytes: quotaBytes}},
	}
	parts := capture(&config.Stepped)
	core, err := appliance.Open(h.t.Context(), config)
	expect(h.t, err, nil)
	h.store = (*parts).Store
	h.core, h.Host = core, New(Config{Files: core.Files, Lease: lease, Grace: graceTicks * lease / ticksPerLease, MemoryBytes: 256 << 20})
}

func (h *head) close() {
	ended, end := context.WithCancel(context.Background())
	end()
	h.Run(ended)
	expect(h.t, h.core.Close(), nil)
}

func (h *head) restart() {
	h.close()
	h.start()
}

func (h *head) sessionOf(m *mount) *session {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.sessions[m.Session]
}

func expect(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

// until returns once a condition holds. One that never does ends with the test's timeout.
func until(holds func() bool) {
	for !holds() {
		runtime.Gosched()
		time.Sleep(time.Millisecond)
	}
}

// mount speaks the protocol frame by frame, over a connection that buffers nothing.
type mount struct {
	protocol.Welcome
	t      *testing.T
	raw    net.Conn
	wire   *protocol.Conn
	served chan struct{} // closed when the host has let go of the connection

	replies  chan answer // closed at the end of the connection
	renewals chan protocol.Renew
	notices  chan protocol.Notices // the batches that it hasn't acknowledged by itself
	sluggish sync.Mutex            // is held to keep it from acknowledging

	calls, handles uint64
}

type answer struct {
	protocol.Reply
	bulk []byte
}

// dial sends nothing yet.
func (h *head) dial(name string, tenant record.TenantID) *mount {
	near, far := net.Pipe()
	m := &mount{
		t: h.t, raw: near, wire: protocol.NewConn(near), served: make(chan struct{}), replies: make(chan answer, protocol.EndOfTags),
		renewals: make(chan protocol.Renew, 1), notices: make(chan protocol.Notices, 1),
	}
	go func(host *Host) {
		defer close(m.served)
		host.Serve(context.Background(), far, Peer{Name: name, Tenant: tenant})
	}(h.Host)
	return m
}

// greet reads the welcome and nothing after it.
func (m *mount) greet(hello protocol.Hello) *mount {
	m.t.Helper()
	if hello.Newest == 0 {
		hello.Oldest, hello.Newest = protocol.OldestVersion, protocol.NewestVersion
	}
	m.send(protocol.Frame{Kind: protocol.KindHello, Message: &hello})
	header, err := m.wire.Next()
	expect(m.t, err, nil)
	expect(m.t, m.wire.Receive(header, protocol.MaxBodyBytes, &m.Welcome), nil)
	return m
}

func (h *head) mountWith(name string, tenant record.TenantID, hello protocol.Hello) *mount {
	h.t.Helper()
	m := h.dial(name, tenant).greet(hello)
	if m.Refusal != "" {
		h.t.Fatal(m.Refusal)
	}
	go func() {
		defer close(m.replies)
		for m.receive() == nil {
		}
	}()
	return m
}

func (h *head) mount(name string, tenant record.TenantID) *mount {
	h.t.Helper()
	return h.mountWith(name, tenant, protocol.Hello{})
}

func (m *mount) receive() error {
	header, err := m.wire.Next()
	if err != nil {
		return err
	}
	switch header.Kind {
	case protocol.KindReply:
		a := answer{bulk: make([]byte, header.BulkBytes)}
		if err = errors.Join(m.wire.Receive(header, protocol.MaxBodyBytes, &a.Reply), m.wire.Read(a.bulk)); err == nil {
			m.replies <- a
		}
	case protocol.KindRenew:
		var renewal protocol.Renew
		err = m.wire.Receive(header, protocol.MaxBodyBytes, &renewal)
		m.renewals <- renewal
	case protocol.KindNotices:
		var notices protocol.Notices
		if err = m.wire.Receive(header, protocol.MaxBodyBytes, &notices); !m.sluggish.TryLock() {
			m.notices <- notices
			return err
		}
		m.sluggish.Unlock()
		go m.acknowledge(notices)
	default:
	}
	return err
}

func (m *mount) acknowledge(notices protocol.Notices) {
	_ = m.wire.Send(protocol.Frame{Kind: protocol.KindDropped, Message: &protocol.Dropped{Batch: notices.Batch}}) // the next call would notice
}

func (m *mount) send(f protocol.Frame) {
	m.t.Helper()
	expect(m.t, m.wire.Send(f), nil)
}

func (m *mount) renew() time.Duration {
	m.send(protocol.Frame{Kind: protocol.KindRenew, Message: &protocol.Renew{}})
	return (<-m.renewals).Lease
}

// frame returns a call on inodes or a handle, under the tag that it needs. A change gets the next number.
func (m *mount) frame(args protocol.Args, handle uint64, inodes ...files.Inode) protocol.Frame {
	r := &protocol.Request{Args: args, Inodes: inodes, Handle: handle}
	if r.Changes() {
		m.calls++
		r.By.Call = &files.Call{Number: m.calls}
	}
	f := protocol.Frame{Kind: protocol.KindRequest, Message: r}
	switch args.(type) {
	case *protocol.Relock, *protocol.Resumed:
		f.Tag = protocol.ResumeTag
	case *protocol.Checkpoint:
		f.Tag = protocol.CheckpointTag
	}
	return f
}

func (m *mount) exchange(f protocol.Frame) answer {
	m.t.Helper()
	m.send(f)
	a, open := <-m.replies
	if !open {
		m.t.Fatal("the host has closed the connection")
	}
	return a
}

func (m *mount) ask(args protocol.Args, inodes ...files.Inode) answer {
	m.t.Helper()
	return m.exchange(m.frame(args, 0, inodes...))
}

func (m *mount) use(handle uint64, args protocol.Args) answer {
	m.t.Helper()
	return m.exchange(m.frame(args, handle))
}

// must returns the inode that a call names.
func (m *mount) must(a answer) files.Inode {
	m.t.Helper()
	if a.Err != nil || a.Unknown.Set {
		m.t.Fatalf("got %v and %+v", a.Err, a.Unknown)
	}
	return a.Attr.Value.Inode
}

var (
	directory = files.Spec{Mode: syscall.S_IFDIR | 0o755}
	regular   = files.Spec{Mode: syscall.S_IFREG | 0o644}
)

func (m *mount) mkdir(dir files.Inode, name string) files.Inode {
	m.t.Helper()
	return m.must(m.ask(&protocol.Make{Name: name, Spec: directory}, dir))
}

func (m *mount) lookUp(names ...string) files.Inode {
	m.t.Helper()
	id := m.Root
	for _, name := range names {
		id = m.must(m.ask(&protocol.Lookup{Name: name}, id))
	}
	return id
}

// create makes a file without a name if that is empty.
func (m *mount) create(dir files.Inode, name string) (id files.Inode, handle uint64) {
	m.t.Helper()
	m.handles++
	return m.must(m.exchange(m.frame(&protocol.Create{Name: name, Spec: regular, Unnamed: name == ""}, m.handles, dir))), m.handles
}

func (m *mount) open(id files.Inode, args protocol.Open) (handle uint64, _ error) {
	m.t.Helper()
	m.handles++
	return m.handles, m.exchange(m.frame(&args, m.handles, id)).Err
}

func (m *mount) write(handle uint64, data []byte) error {
	m.t.Helper()
	f := m.frame(&protocol.Write{}, handle)
	f.Bulk = data
	return m.exchange(f).Err
}

// put makes a file and closes it.
func (m *mount) put(dir files.Inode, name, text string) files.Inode {
	m.t.Helper()
	id, handle := m.create(dir, name)
	expect(m.t, m.write(handle, []byte(text)), nil)
	m.must(m.use(handle, &protocol.Close{}))
	return id
}

func exclusive(handle, owner uint64) filelock.Lock {
	return filelock.Lock{Owner: filelock.Owner{ID: owner}, Handle: handle, Mode: filelock.Exclusive}
}
