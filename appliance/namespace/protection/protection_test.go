package protection_test

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// piece is the length of each write, which is too much to be kept in a record.
const piece = 100_000

// world is a core with a master key, one bucket and a mount of it.
type world struct {
	*assembly.Parts
	t     *testing.T
	pool  *enginetest.Pool
	files *files.Service
	mount *files.Session
	asked objects.Encryption // by every S3 request
	days  int
}

type noKernel struct{}

func (noKernel) Drop([]files.Notice) []files.Notice { return nil }

func newWorld(t *testing.T) *world {
	w := &world{t: t, pool: enginetest.Format(t, enginetest.Options{})}
	w.Parts = coretest.Open(t, w.pool, assembly.Config{Now: func() time.Time { return time.Now().AddDate(0, 0, w.days) }})
	w.must(w.Content.UseMasterKeys(keyring.Keys{keyring.NewKey()}))
	_, err := w.Objects.CreateBucket(call(""), record.Bucket{})
	w.must(err)
	tenants, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{{ID: coretest.Tenant, Name: "main"}}})
	w.must(err)
	w.files, err = files.New(files.Config{
		Catalog: w.Catalog, Protection: w.Protection, Identities: identity.NewRegistry(tenants, time.Now), Log: slog.New(slog.DiscardHandler),
		Space: func() (int64, int64) { return 1 << 40, 1 << 40 },
	})
	w.must(err)
	w.mount, err = w.files.Attach("test", files.Scope{Tenant: coretest.Tenant, Bucket: "bucket"}, noKernel{})
	w.must(err)
	t.Cleanup(func() { _ = w.mount.Close() }) // it can't sync a core that the test has closed
	return w
}

func call(key string) objects.Call {
	return objects.Call{Actor: coretest.Root{}, Bucket: "bucket", Key: key}
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func body(size int) objects.Body {
	return objects.Body{Reader: bytes.NewReader(noise(size)), Size: int64(size)}
}

func (w *world) write() *objects.Write { return &objects.Write{Encryption: w.asked} }

func (w *world) put(key string, size int) error {
	_, err := w.Objects.Put(w.t.Context(), call(key), w.write(), body(size))
	return err
}

func (w *world) object(key string) *objects.Opened {
	o, err := w.Objects.Open(call(key), nil)
	w.must(err)
	return o
}

func (w *world) open(name string) *files.Handle {
	attr, err := w.mount.Lookup(w.mount.Root(), name)
	w.must(err)
	h, err := w.mount.Open(attr.Inode, files.OpenOptions{Read: true, Write: true})
	w.must(err)
	return h
}

func (w *world) create() *files.Handle {
	h, _, err := w.mount.Create(w.mount.Root(), "key", files.Spec{Mode: syscall.S_IFREG | 0o600})
	w.must(err)
	return h
}

func (w *world) beginUpload() record.ID {
	o, err := w.Objects.CreateUpload(call("key"), w.write())
	w.must(err)
	return o.Version.Upload
}

func (w *world) finishUpload(id record.ID) error {
	part, err := w.Objects.PutPart(w.t.Context(), call("key"), objects.PartName{Upload: id, Number: 1}, body(piece))
	if err != nil {
		return err
	}
	return w.complete(id, part)
}

func (w *world) complete(id record.ID, part objects.StoredPart) error {
	chosen := []objects.ChosenPart{{Number: part.Number, ETag: part.ETag.String()}}
	_, err := w.Objects.CompleteUpload(w.t.Context(), call("key"), &objects.Completion{Upload: id, Parts: chosen})
	return err
}

// writer is a way to make "key" end in new bytes. It calls demand once what must be there beforehand is.
type writer struct {
	name  string
	asks  bool // a request can ask for encryption
	write func(w *world, demand func()) error
}

func writers() []writer {
	return []writer{
		{"put", true, func(w *world, demand func()) error {
			demand()
			return w.put("key", piece)
		}},
		{"part of an earlier upload", false, func(w *world, demand func()) error {
			id := w.beginUpload()
			demand()
			return w.finishUpload(id)
		}},
		{"append", true, func(w *world, demand func()) error {
			w.must(w.put("key", piece))
			demand()
			_, err := w.Objects.Append(w.t.Context(), call("key"), w.write(), piece, body(piece))
			return err
		}},
		{"copy", true, func(w *world, demand func()) error {
			w.must(w.put("source", piece))
			source := w.object("source")
			defer source.Close()
			demand()
			_, err := w.Objects.Copy(w.t.Context(), call("key"), w.write(), source, checksum.None)
			return err
		}},
		{"new file", false, func(w *world, demand func()) error {
			demand()
			h := w.create()
			return errors.Join(h.WriteAt(noise(piece), 0, files.WriteOptions{}), h.Close())
		}},
		{"file that was open already", false, func(w *world, demand func()) error {
			h := w.create()
			w.must(errors.Join(h.WriteAt(noise(piece), 0, files.WriteOptions{}), h.Sync()))
			demand()
			return errors.Join(h.WriteAt(noise(piece), piece, files.WriteOptions{}), h.Close())
		}},
		{"copy_file_range", false, func(w *world, demand func()) error {
			w.must(w.put("source", piece))
			source, h := w.open("source"), w.create()
			demand()
			_, err := h.CopyFrom(source, 0, 0, piece, files.WriteOptions{})
			if errors.Is(err, fault.CrossDevice) { // as the kernel does
				err = h.WriteAt(noise(piece), 0, files.WriteOptions{})
			}
			return errors.Join(err, h.Close(), source.Close())
		}},
	}
}

// endsEncrypted reports whether the last byte of "key" needs the master key. The world can't be used afterwards.
func (w *world) endsEncrypted() bool {
	w.must(errors.Join(w.mount.Close(), w.Close()))
	w.Parts = coretest.Open(w.t, w.pool, assembly.Config{})
	o := w.object("key")
	defer o.Close()
	_, err := o.ReadAt(w.t.Context(), make([]byte, 1), o.Version.Size-1)
	if !errors.Is(err, fault.KeyUnavailable) {
		w.must(err)
	}
	return err != nil
}

// placed reports, for each chunk of "key" in order, whether it is in a placement.
func (w *world) placed(placement chunks.Placement) (placed []bool) {
	o := w.object("key")
	defer o.Close()
	var ids []chunks.ID
	w.must(w.Store.View(func(tx *store.Tx) error {
		return w.Content.EachChunk(tx, o.Version.Content, func(id chunks.ID) error {
			ids = append(ids, id)
			return nil
		})
	}))
	for _, id := range ids {
		c, err := w.Chunks.Open(w.t.Context(), id)
		w.must(err)
		placed = append(placed, w.Chunks.Placed(c, placement))
	}
	return placed
}

func (w *world) setRule(rule ilm.Rule) {
	policy := ilm.Default()
	policy.Rules = []ilm.Rule{rule}
	w.Protection.SetPolicy(policy)
}

func step(day int64, p chunks.Placement) ilm.Step {
	return ilm.Step{Day: day, Placement: ilm.Placement{Placement: p}}
}

func TestEveryWriterEncryptsWhenThatIsDemanded(t *testing.T) {
	demands := map[string]func(*world){
		"nothing":       func(*world) {},
		"the request":   func(w *world) { w.asked.Master = true },
		"the appliance": func(w *world) { w.Protection.SetAlwaysEncrypt(true) },
		"the bucket": func(w *world) {
			w.must(w.Objects.Configure(call(""), func(b *catalog.Bucket) error {
				b.Encrypted = true
				return nil
			}))
		},
	}
	for _, writer := range writers() {
		for by, demand := range demands {
			t.Run(writer.name+" by "+by, func(t *testing.T) {
				w := newWorld(t)
				w.must(writer.write(w, func() { demand(w) }))
				if got, want := w.endsEncrypted(), by != "nothing" && (writer.asks || by != "the request"); got != want {
					t.Errorf("the new bytes are encrypted: %t", got)
				}
			})
		}
	}
}

func TestEveryWriterObeysAStrictPlacement(t *testing.T) {
	possible, impossible := chunks.Placement{Data: 1, Parity: 3}, chunks.Placement{Data: 5, Parity: 2}
	for _, writer := range writers() {
		t.Run(writer.name, func(t *testing.T) {
			strict := func(w *world, p chunks.Placement) func() {
				return func() {
					w.setRule(ilm.Rule{Filter: ilm.Filter{Prefix: "key"}, Ingest: ilm.Strict, Steps: []ilm.Step{step(0, p)}})
				}
			}
			w := newWorld(t)
			w.must(writer.write(w, strict(w, possible)))
			if placed := w.placed(possible); !placed[len(placed)-1] {
				t.Error("the new bytes are elsewhere")
			}
			w = newWorld(t)
			if err := writer.write(w, strict(w, impossible)); !errors.Is(err, fault.Unavailable) {
				t.Errorf("with too few drives: %v", err)
			}
		})
	}
}

func TestAFileCanBeEmptiedWhileItsStrictPlacementLacksDrives(t *testing.T) {
	w := newWorld(t)
	w.must(w.put("key", piece))
	w.setRule(ilm.Rule{Ingest: ilm.Strict, Steps: []ilm.Step{step(0, chunks.Placement{Data: 5, Parity: 2})}})
	attr, err := w.mount.Lookup(w.mount.Root(), "key")
	w.must(err)
	if attr, err = w.mount.Update(attr.Inode, files.Update{Size: files.To[int64](0)}); err != nil || attr.Size != 0 {
		t.Errorf("%d bytes are left: %v", attr.Size, err)
	}
}

func TestAnEncryptedAppendEncryptsTheWholeObjectAndKeepsItsHoles(t *testing.T) {
	const hole = 1 << 40
	w := newWorld(t)
	h := w.create()
	w.must(errors.Join(h.WriteAt(noise(piece), hole, files.WriteOptions{}), h.Close()))
	w.asked.Master = true
	o, err := w.Objects.Append(t.Context(), call("key"), w.write(), hole+piece, body(piece))
	w.must(err)
	if o.Version.Encryption.Cipher != record.MasterKey || o.Version.Content.Allocated() != 2*piece {
		t.Errorf("the cipher is %d, and %d bytes are stored", o.Version.Encryption.Cipher, o.Version.Content.Allocated())
	}
	got := make([]byte, 2*piece)
	opened := w.object("key")
	_, err = opened.ReadAt(t.Context(), got, hole)
	opened.Close()
	if err != nil || !bytes.Equal(got, bytes.Repeat(noise(piece), 2)) {
		t.Errorf("other bytes came back: %v", err)
	}
	h = w.open("key")
	_, err = w.mount.Update(h.Inode(), files.Update{Size: files.To[int64](hole + piece)})
	w.must(errors.Join(err, h.Close()))
	if !w.endsEncrypted() {
		t.Error("the old bytes are in the clear")
	}
}

func TestACopyOntoItsOwnKeyDoesNotDecryptAnObject(t *testing.T) {
	for _, inParts := range []bool{false, true} {
		w := newWorld(t)
		w.asked.Master = true
		w.must(w.put("key", piece))
		w.asked.Master = false
		source := w.object("key")
		if inParts {
			name := objects.PartName{Upload: w.beginUpload(), Number: 1}
			part, err := w.Objects.CopyPart(t.Context(), call("key"), name, source, 0, piece)
			w.must(errors.Join(err, w.complete(name.Upload, part)))
		} else {
			_, err := w.Objects.Copy(t.Context(), call("key"), w.write(), source, checksum.None)
			w.must(err)
		}
		source.Close()
		if !w.endsEncrypted() {
			t.Errorf("in parts: %t: the bytes are in the clear", inParts)
		}
	}
}

func TestCompactionWritesToThePlacementThatAFileHasReached(t *testing.T) {
	const pieces = 40
	w, young, old := newWorld(t), chunks.Placement{Data: 1, Parity: 3}, chunks.Placement{Data: 2, Parity: 3}
	w.setRule(ilm.Rule{Filter: ilm.Filter{MinSize: 1}, Steps: []ilm.Step{step(0, young), step(2, old)}})
	h := w.create()
	for i := range int64(pieces) {
		w.must(errors.Join(h.WriteAt(noise(8192), i*8192, files.WriteOptions{}), h.Flush()))
	}
	w.must(h.Close())
	w.days = 3
	for range 2 { // the first call only notes that all is quiet
		w.files.Compact(t.Context())
	}
	placed := w.placed(old)
	for _, there := range placed {
		if !there || len(placed) >= pieces {
			t.Fatalf("the chunks that are in the placement: %v", placed)
		}
	}
}
