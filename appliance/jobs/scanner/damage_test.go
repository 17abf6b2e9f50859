package scanner_test

import (
	"encoding/binary"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// spoil damages the last record of a table until the test ends.
func (w *world) spoil(rows table.Table) {
	var key, sound []byte
	w.must(w.Store.UpdateNoWait(func(tx *store.Tx) error {
		cursor := tx.Scan(rows.Key(), table.End(rows.Key()))
		for cursor.Next() {
			key, sound = slices.Clone(cursor.Key()), slices.Clone(cursor.Value())
		}
		tx.Put(key, binary.AppendUvarint(nil, 255))
		return cursor.Err()
	}))
	w.t.Cleanup(func() {
		w.must(w.Store.UpdateNoWait(func(tx *store.Tx) error {
			tx.Put(key, sound)
			return nil
		}))
	})
}

func (w *world) readDirectory(path ...string) error {
	tenants, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{{ID: coretest.Tenant, Name: "main"}}})
	w.must(err)
	service, err := files.New(files.Config{Catalog: w.Catalog, Identities: identity.NewRegistry(tenants, time.Now), Log: slog.New(slog.DiscardHandler)})
	w.must(err)
	mount, err := service.Attach("test", files.Scope{Tenant: coretest.Tenant, Bucket: "bucket"}, noKernel{})
	w.must(err)
	defer mount.Close()
	dir := files.Attr{Inode: mount.Root()}
	for _, name := range path {
		dir, err = mount.Lookup(dir.Inode, name)
		w.must(err)
	}
	listing, err := mount.List(dir.Inode)
	w.must(err)
	_, err = listing.Read(files.Page{Bytes: 4096})
	return err
}

func TestWhateverPassesOverADamagedRecordNotesIt(t *testing.T) {
	page := objects.Listing{Max: objects.MaxPage}
	only := func(_ *objects.Page[objects.Item], err error) error { return err }
	for name, c := range map[string]struct {
		rows table.Table
		pass func(w *world, upload record.ID) error
	}{
		"a listing":             {table.Entries, func(w *world, _ record.ID) error { return only(w.Objects.List(call(""), page)) }},
		"a listing of versions": {table.Versions, func(w *world, _ record.ID) error { return only(w.Objects.ListVersions(call(""), page)) }},
		"the scan":              {table.Versions, func(w *world, _ record.ID) error { return w.scanner.Scan(t.Context()) }},
		"the mount":             {table.Entries, func(w *world, _ record.ID) error { return w.readDirectory() }},
		"the mount's past":      {table.Versions, func(w *world, _ record.ID) error { return w.readDirectory(".asof", "2029-01-01T00:00:00Z") }},
		"a listing of uploads": {table.Uploads, func(w *world, _ record.ID) error {
			_, err := w.Objects.ListUploads(call(""), page)
			return err
		}},
		"a listing of parts": {table.Parts, func(w *world, upload record.ID) error {
			_, err := w.Objects.ListParts(call("key"), upload, 0, objects.MaxPage)
			return err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 0, record.Bucket{Versioning: record.VersioningEnabled})
			w.setLifecycle("<Expiration><Days>100</Days></Expiration>")
			w.putAll("key", "key")
			o, err := w.Objects.CreateUpload(call("key"), new(objects.Write))
			w.must(err)
			_, err = w.Objects.PutPart(t.Context(), call("key"), objects.PartName{Upload: o.Version.Upload, Number: 1}, objects.Body{Reader: strings.NewReader("x"), Size: 1})
			w.must(err)
			w.spoil(c.rows)
			w.must(c.pass(w, o.Version.Upload))
			if noted := w.Catalog.Damage.List(); len(noted) != 1 || !strings.Contains(noted[0], `"bucket/key"`) {
				t.Errorf("noted %q", noted)
			}
		})
	}
}
