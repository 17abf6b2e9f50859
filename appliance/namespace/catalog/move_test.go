package catalog_test

import (
	"maps"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
)

// sizes is the objects of a bucket: the size of each, by its key.
type sizes map[string]int64

func (b *bucket) fill(objects sizes) {
	b.t.Helper()
	for key, size := range objects {
		b.is(b.put(key, size), nil)
	}
}

// lists checks the objects that S3 sees.
func (b *bucket) lists(want sizes) {
	b.t.Helper()
	got := sizes{}
	for _, r := range (&histories{bucket: b}).scan(false) {
		got[r.key] = r.size
	}
	if !maps.Equal(got, want) {
		b.t.Fatalf("the bucket lists %v, want %v", got, want)
	}
}

// betweenEntries is like between, but a path with a final slash names a directory rather than its object.
func (b *bucket) betweenEntries(from, to string, change func(e *catalog.Edit, from, to *catalog.Place) error) error {
	return b.Catalog.UpdateNoWait(b.actor, b.name, func(e *catalog.Edit) error {
		var places [2]*catalog.Place
		for i, path := range []string{from, to} {
			nameAt := strings.LastIndexByte(strings.TrimSuffix(path, "/"), '/') + 1
			parent, err := catalog.Find(e.Tx, e.Bucket, path[:nameAt])
			if err != nil {
				return err
			}
			if places[i], err = catalog.At(e.Tx, parent.In, path[nameAt:]); err != nil {
				return err
			}
		}
		return change(e, places[0], places[1])
	})
}

// beginFile makes a file as a mount does, which S3 doesn't see yet.
func (b *bucket) beginFile(key string) {
	b.t.Helper()
	b.is(b.at(key, func(e *catalog.Edit, p *catalog.Place) error {
		v := &record.Version{Summary: record.Summary{Inode: record.ID(e.Tx.NewID()), Unpublished: true}}
		return e.Set(&p.Slot, tree.Entry{Version: v})
	}), nil)
}

func TestAMoveKeepsTheInodeAndFreesWhatItReplaces(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.fill(sizes{"dir/a": 10, "b": 3})
	inode := b.version("dir/a", record.Current).Inode
	b.limits.BucketBytes = 1 // A move adds no bytes, so it is allowed over the quota.
	b.is(b.between("dir/a", "b", (*catalog.Edit).Move), nil)
	b.lists(sizes{"b": 10})
	b.holds(catalog.Usage{Objects: 1, Bytes: 10})
	if got := b.version("b", record.Current).Inode; got != inode {
		t.Errorf("the inode was %d, and is %d", inode, got)
	}
}

func TestAMoveNeedsTheRightsToReadDeleteAndWrite(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.fill(sizes{"a": 1})
	for _, action := range []policy.Action{policy.GetObject, policy.DeleteObject, policy.PutObject} {
		b.actor = denying{action}
		b.is(b.between("a", "b", (*catalog.Edit).Move), fault.Denied)
	}
	b.lists(sizes{"a": 1})
}

func TestAMoveLeavesALockedVersionWhereItIs(t *testing.T) {
	b := newBucket(t, record.Bucket{Lock: record.ObjectLock{Enabled: true}})
	held := &record.Version{Content: content.Hole(10), LegalHold: record.HoldOn}
	b.is(b.publish("a", held), nil)
	b.limits.BucketBytes = 19 // The old version stays, so the move needs room for a second one.
	b.is(b.between("a", "b", (*catalog.Edit).Move), fault.Quota)
	b.limits.BucketBytes = 20
	b.is(b.between("a", "b", (*catalog.Edit).Move), nil)
	b.lists(sizes{"b": 10})
	b.is(b.removeVersion("a", held.ID(), true), fault.Locked)
	b.is(b.removeVersion("b", b.version("b", record.Current).ID(), false), nil)
}

func TestADirectoryMovesWholeAndReplacesOnlyAnEmptyOne(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.fill(sizes{"a/x": 1, "a/sub/y": 2, "full/z": 4, "empty/": 0})
	b.is(b.betweenEntries("a/", "a/sub/inner/", (*catalog.Edit).MoveDirectory), fault.InvalidArgument)
	b.is(b.betweenEntries("a/", "full/", (*catalog.Edit).MoveDirectory), fault.NotEmpty)
	b.is(b.betweenEntries("a/", "empty/", (*catalog.Edit).MoveDirectory), nil)
	b.is(b.betweenEntries("empty/sub/", "full/new/", (*catalog.Edit).MoveDirectory), nil)
	b.lists(sizes{"empty/x": 1, "full/new/y": 2, "full/z": 4})
	b.holds(catalog.Usage{Objects: 3, Bytes: 7})
}

func TestAnExchangeSwapsFilesAndDirectories(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.fill(sizes{"a": 1, "b": 2, "dir/x": 4})
	b.is(b.betweenEntries("a", "b", (*catalog.Edit).Exchange), nil)
	b.is(b.betweenEntries("a", "dir/", (*catalog.Edit).Exchange), nil)
	b.lists(sizes{"a/x": 4, "b": 1, "dir": 2})

	// The file b would take the name a, which another file has.
	b.fill(sizes{"a": 8})
	b.is(b.betweenEntries("b", "a/", (*catalog.Edit).Exchange), fault.Exists)
	b.lists(sizes{"a": 8, "a/x": 4, "b": 1, "dir": 2})
}

func TestNoKeyOfAGuardedBucketChangesUnseen(t *testing.T) {
	for name, guard := range map[string]func(*bucket) error{
		"versioning": func(b *bucket) error {
			return b.configure(func(b *catalog.Bucket) { b.Versioning = record.VersioningEnabled })
		},
		"an observer": func(b *bucket) error {
			return b.configure(func(b *catalog.Bucket) { b.Settings[record.SettingNotification] = []byte("rules") })
		},
		"a restricted actor": func(b *bucket) error {
			b.actor = denying{}
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBucket(t, record.Bucket{})
			b.fill(sizes{"dir/x": 1, "a": 2})
			b.is(b.between("a", "link", (*catalog.Edit).Link), nil)
			rewrite := func(size int64) error {
				inode := b.version("a", record.Current).Inode
				return b.publish("a", &record.Version{Summary: record.Summary{Inode: inode}, Content: content.Hole(size)})
			}
			b.is(rewrite(4), nil)

			b.is(guard(b), nil)
			b.is(b.betweenEntries("dir/", "other/", (*catalog.Edit).MoveDirectory), fault.CrossDevice)
			b.is(b.betweenEntries("dir/", "a", (*catalog.Edit).Exchange), fault.CrossDevice)
			b.is(b.between("a", "third", (*catalog.Edit).Link), fault.NotPermitted)
			b.is(rewrite(8), fault.NotPermitted)
			b.is(b.at("a", func(e *catalog.Edit, p *catalog.Place) error { return catalog.CheckRewrite(e.Actor, e.Bucket, p) }), fault.NotPermitted)
			b.is(b.amend("a", catalog.Amendment{}, func(v *record.Version) { v.Tags = record.Pairs{{Name: "k"}} }), fault.NotPermitted)
			b.lists(sizes{"dir/x": 1, "a": 4, "link": 4})
		})
	}
}

func TestAnUnpublishedFileCountsForNothingButObeysWriteOnce(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.fill(sizes{"old": 5})
	b.beginFile("new")
	b.lists(sizes{"old": 5})
	b.holds(catalog.Usage{Objects: 1, Bytes: 5})

	root := b.actor
	b.actor = denying{policy.PutOverwriteObject}
	b.is(b.between("new", "old", (*catalog.Edit).Move), fault.Denied)
	b.actor = denying{policy.DeleteObject}
	b.is(b.between("new", "old", (*catalog.Edit).Move), fault.Denied)
	b.actor = root
	b.is(b.between("new", "old", (*catalog.Edit).Move), nil)
	b.lists(sizes{})
	b.holds(catalog.Usage{})

	// S3 can't delete what it doesn't see, so the bucket isn't empty until the file is discarded.
	b.is(b.remove("old"), nil)
	b.is(b.Catalog.UpdateNoWait(b.actor, b.name, (*catalog.Edit).DeleteBucket), fault.BucketNotEmpty)
	b.is(b.at("old", (*catalog.Edit).Discard), nil)
	b.is(b.Catalog.UpdateNoWait(b.actor, b.name, (*catalog.Edit).DeleteBucket), nil)
}

func TestAKeptDirectoryOutlastsItsLastKey(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.fill(sizes{"kept/x": 1, "other/x": 1})
	b.is(b.at("kept/x", func(e *catalog.Edit, p *catalog.Place) error { return e.KeepDirectory(p.In) }), nil)
	b.is(b.remove("kept/x"), nil)
	b.is(b.remove("other/x"), nil)
	b.lists(sizes{"kept/": 0})
}
