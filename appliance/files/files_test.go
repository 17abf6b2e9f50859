package files_test

import (
	"errors"
	"log/slog"
	"path"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const bucket = "files"

// maxInodes is more than a test has, unless it means to.
const maxInodes = 1500

// kernel is a Cache that passes on what it is told, as far as there is room.
type kernel chan files.Notice

func (k kernel) Drop(notices []files.Notice) []files.Notice {
	for _, notice := range notices {
		select {
		case k <- notice:
		default:
		}
	}
	return nil
}

// mount is a session on simulated drives, used by paths within one bucket.
type mount struct {
	*files.Session
	t           *testing.T
	pool        *enginetest.Pool
	core        *assembly.Parts
	kernel      kernel
	bucketQuota int64
}

func newMount(t *testing.T, seed uint64) *mount {
	m := &mount{t: t, kernel: make(kernel, maxInodes), pool: enginetest.Format(t, enginetest.Options{Seed: seed})}
	m.start()
	_, err := m.Make(m.Root(), bucket, files.Spec{Mode: syscall.S_IFDIR | 0o755})
	m.must(errors.Join(err, m.Sync()))
	return m
}

func (m *mount) start() {
	set, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{{ID: coretest.Tenant, Name: "main"}}})
	m.must(err)
	m.core = coretest.Open(m.t, m.pool, assembly.Config{})
	quota := m.bucketQuota
	m.core.Catalog.Limits = func(record.TenantID, string) catalog.Limits { return catalog.Limits{BucketBytes: quota} }
	service, err := files.New(files.Config{
		Catalog: m.core.Catalog, Protection: m.core.Protection, MaxInodes: maxInodes, Identities: identity.NewRegistry(set, time.Now),
		Space: func() (int64, int64) { return 1 << 40, 1 << 40 }, Log: slog.New(slog.DiscardHandler),
	})
	m.must(err)
	session, err := service.Attach("test", files.Scope{Tenant: coretest.Tenant}, m.kernel)
	m.must(err)
	m.Session = session
	m.t.Cleanup(func() { _ = session.Close() }) // after a crash it can't sync
}

// crash cuts the power, and checks the core that recovery gives.
func (m *mount) crash() {
	m.pool.Machine.CutPower()
	_ = m.core.Close() // it can write nothing more, and says so
	m.pool.Machine.Crash()
	m.start()
	m.must(m.core.Check(m.t.Context()))
}

func (m *mount) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *mount) walk(name string) (attr files.Attr, err error) {
	attr.Inode = m.Root()
	for part := range strings.SplitSeq(path.Join(bucket, name), "/") {
		if attr, err = m.Lookup(attr.Inode, part); err != nil {
			break
		}
	}
	return attr, err
}

func (m *mount) name(name string) files.Name {
	dir, _ := m.walk(path.Dir(name)) // the caller's next step fails too
	return files.Name{Dir: dir.Inode, Name: path.Base(name)}
}

func (m *mount) open(name string) (*files.Handle, error) {
	if attr, err := m.walk(name); err == nil {
		return m.Open(attr.Inode, files.OpenOptions{Read: true, Write: true})
	}
	at := m.name(name)
	h, _, err := m.Create(at.Dir, at.Name, files.Spec{Mode: syscall.S_IFREG | 0o644})
	return h, err
}

// write leaves the file open.
func (m *mount) write(name, text string) *files.Handle {
	m.t.Helper()
	h, err := m.open(name)
	m.must(err)
	m.must(h.WriteAt([]byte(text), 0, files.WriteOptions{}))
	return h
}

func (m *mount) read(attr files.Attr) string {
	m.t.Helper()
	h, err := m.Open(attr.Inode, files.OpenOptions{Read: true})
	m.must(err)
	data := make([]byte, attr.Size+1)
	n, err := h.ReadAt(data, 0)
	m.must(errors.Join(err, h.Close()))
	return string(data[:n])
}

// visit calls see with all that lies below a directory.
func (m *mount) visit(dir string, see func(name string, attr files.Attr)) {
	m.t.Helper()
	attr, err := m.walk(dir)
	m.must(err)
	listing, err := m.List(attr.Inode)
	m.must(err)
	for offset := uint64(2); ; {
		entries, err := listing.Read(files.Page{Offset: offset, Bytes: 512, EntryBytes: 128, Lookup: true})
		m.must(err)
		if len(entries) == 0 {
			return
		}
		for _, entry := range entries {
			name := path.Join(dir, entry.Name)
			see(name, entry.Attr)
			if entry.Mode&syscall.S_IFDIR != 0 {
				m.visit(name, see)
			}
			offset = entry.Next
		}
	}
}

// published returns what S3 sees under a key.
func (m *mount) published(key string) (v *record.Version) {
	m.t.Helper()
	m.must(m.core.Store.View(func(tx *store.Tx) error {
		b, err := m.core.Catalog.Bucket(tx, bucket)
		if err != nil {
			return err
		}
		p, err := catalog.Find(tx, b, key)
		v = p.Current()
		return err
	}))
	return v
}
