package tree_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

// fixture is one tree in a store of its own.
type fixture struct {
	t     *testing.T
	store *store.Store
	root  record.ID
	now   record.Time
}

func newFixture(t *testing.T, keys ...string) *fixture {
	f := &fixture{t: t, store: storetest.New(t)}
	f.edit(func(e *tree.Editor) { f.root = e.NewDirectory(0, "root").ID })
	for _, key := range keys {
		f.put(key, true)
	}
	return f
}

// must is called inside transactions, so it doesn't end the goroutine.
func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Error(err)
	}
}

func (f *fixture) edit(change func(*tree.Editor)) (changes []tree.Change) {
	f.now++
	f.must(f.store.UpdateNoWait(func(tx *store.Tx) error {
		e := &tree.Editor{Tx: tx, Now: f.now}
		change(e)
		changes = e.Changes
		return nil
	}))
	return changes
}

func (f *fixture) read(look func(*store.Tx)) {
	f.must(f.store.ViewNoWait(func(tx *store.Tx) error {
		look(tx)
		return nil
	}))
}

func (f *fixture) find(tx *store.Tx, key string) tree.Slot {
	slot, err := tree.Find(tx, f.root, key)
	f.must(err)
	return slot
}

func (f *fixture) put(key string, published bool) []tree.Change {
	return f.edit(func(e *tree.Editor) {
		v := &record.Version{Summary: record.Summary{Inode: record.ID(e.Tx.NewID()), Unpublished: !published}}
		f.must(e.Set(new(f.find(e.Tx, key)), tree.Entry{Version: v}))
	})
}

func (f *fixture) remove(key string) {
	f.edit(func(e *tree.Editor) {
		slot := f.find(e.Tx, key)
		f.must(errors.Join(e.Set(&slot, tree.Entry{}), e.Prune(slot.In)))
	})
}

// directory returns the record of the directory that a prefix names.
func (f *fixture) directory(prefix string) (d *record.Directory) {
	f.read(func(tx *store.Tx) {
		var err error
		d, err = tree.Directory(tx, f.find(tx, prefix).In)
		f.must(err)
	})
	return d
}

// move makes the directory at a prefix a child of the root.
func (f *fixture) move(prefix, name string) {
	d := f.directory(prefix)
	f.edit(func(e *tree.Editor) {
		entry, err := tree.Lookup(e.Tx, d.Parent, d.Name)
		f.must(errors.Join(err, e.Set(&tree.Slot{In: f.root, Name: name}, entry),
			e.Set(&tree.Slot{In: d.Parent, Name: d.Name, Entry: entry}, tree.Entry{}), e.Prune(d.Parent)))
	})
}

func (f *fixture) walk(prefix, from string, fold func([]byte) bool) (keys []string) {
	f.read(func(tx *store.Tx) {
		w := tree.Walk(tx, f.root, prefix, from)
		defer w.Close()
		for w.Fold = fold; w.Next(); {
			keys = append(keys, string(w.Key()))
		}
		f.must(w.Err())
	})
	return keys
}

// check returns the checker's problems, and the keys that it finds.
func (f *fixture) check() (problems []error, keys []string) {
	f.read(func(tx *store.Tx) {
		c := tree.Checker{
			Tx: tx, Report: func(problem error) { problems = append(problems, problem) }, Root: func(*record.Directory) {},
			Version: func(_ record.ID, key string, _ *record.Version, _ bool) error {
				keys = append(keys, key)
				return nil
			},
		}
		f.must(c.Run())
	})
	slices.Sort(keys)
	return problems, keys
}

// randomKey uses the bytes on both sides of the slash, and the least and the greatest.
func randomKey(random *rand.Rand, most int) string {
	const alphabet = "a.0///\x00\xff"
	key := make([]byte, random.IntN(most+1))
	for i := range key {
		key[i] = alphabet[random.IntN(len(alphabet))]
	}
	return string(key)
}

// model says of each key whether it is published.
type model map[string]bool

func (m model) list(prefix, from string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(key string) bool { return !m[key] || key < from || !strings.HasPrefix(key, prefix) })
}

func (m model) folded(prefix string) (items []string) {
	for _, key := range m.list(prefix, "") {
		if slash := strings.IndexByte(key[len(prefix):], '/'); slash >= 0 {
			key = key[:len(prefix)+slash+1]
		}
		items = append(items, key)
	}
	return slices.Compact(items)
}

func (m model) change(f *fixture, random *rand.Rand) {
	keys, key := slices.Sorted(maps.Keys(m)), "a"+randomKey(random, 5)
	switch choice := random.IntN(10); {
	case choice < 6 || len(keys) == 0:
		m[key] = choice > 1
		f.put(key, m[key])
	case choice < 9:
		key = keys[random.IntN(len(keys))]
		delete(m, key)
		f.remove(key)
	default:
		key = keys[random.IntN(len(keys))]
		prefix, name := key[:strings.LastIndexByte(key, '/')+1], "a"+strings.Repeat("m", int(f.now))+"/"
		if prefix == "" {
			return
		}
		f.move(prefix, name)
		for _, key := range keys {
			if rest, below := strings.CutPrefix(key, prefix); below {
				m[name+rest] = m[key]
				delete(m, key)
			}
		}
	}
}

func TestAWalkIsInByteOrderWhateverHasChanged(t *testing.T) {
	for seed := range uint64(4) {
		f, m, random := newFixture(t), model{}, rand.New(rand.NewPCG(seed, 0))
		for step := 0; step < 250 && !t.Failed(); step++ {
			m.change(f, random)
			prefix, from := "a"+randomKey(random, 2), "a"+randomKey(random, 4)
			for _, c := range [][2]string{{"", ""}, {prefix, ""}, {"", from}, {prefix, from}} {
				if got, want := f.walk(c[0], c[1], nil), m.list(c[0], c[1]); !slices.Equal(got, want) {
					t.Errorf("seed %d, step %d: with the prefix %q from %q: %q, want %q", seed, step, c[0], c[1], got, want)
				}
			}
			if got, want := f.walk(prefix, "", func([]byte) bool { return true }), m.folded(prefix); !slices.Equal(got, want) {
				t.Errorf("seed %d, step %d: folded under %q: %q, want %q", seed, step, prefix, got, want)
			}
			if problems, keys := f.check(); problems != nil || !slices.Equal(keys, slices.Sorted(maps.Keys(m))) {
				t.Errorf("seed %d, step %d: the check finds %q and %v", seed, step, keys, problems)
			}
		}
		for key := range m {
			f.remove(key)
		}
		if root := f.directory(""); root.Children+root.Subdirectories+root.Listed != 0 {
			t.Errorf("seed %d: the emptied root is %+v", seed, root)
		}
	}
}

func TestMovingADirectoryChangesTwoNamesAndEveryPath(t *testing.T) {
	f := newFixture(t, "a/b/c/file", "a/other")
	a, b, c := f.directory("a/"), f.directory("a/b/"), f.directory("a/b/c/")
	f.move("a/b/", "z/")
	f.read(func(tx *store.Tx) {
		path, root, err := tree.Path(tx, c.ID)
		inOld, oldErr := tree.Contains(tx, a.ID, c.ID)
		inMoved, movedErr := tree.Contains(tx, b.ID, c.ID)
		f.must(errors.Join(err, oldErr, movedErr))
		if path != "z/c/" || root.ID != f.root || inOld || !inMoved {
			t.Errorf("the path is %q; inside the old parent: %t, inside the moved one: %t", path, inOld, inMoved)
		}
	})
	if after := f.directory("z/c/"); after.ID != c.ID || after.Attributes.Changed != c.Attributes.Changed {
		t.Errorf("a directory below was rewritten: %+v, was %+v", after, c)
	}
}

func TestAChangeSaysWhatTheNameStoodFor(t *testing.T) {
	f := newFixture(t, "dir/file")
	dir := f.directory("dir/")
	var old record.ID
	amended := f.edit(func(e *tree.Editor) {
		slot := f.find(e.Tx, "dir/file")
		old = slot.Inode()
		f.must(e.Set(&slot, tree.Entry{Version: slot.Version.Clone()}))
	})
	if !slices.Equal(amended, []tree.Change{{Dir: dir.ID, Name: "file", Inode: old, Kept: true}}) {
		t.Errorf("amending gives %+v", amended)
	}
	f.put("dir/", true)
	if f.directory("dir/").Attributes.Modified != dir.Attributes.Modified {
		t.Error("amending a file or adding the directory's own object has modified the directory")
	}
	replaced := f.put("dir/file", true)
	if !slices.Equal(replaced, []tree.Change{{Dir: dir.ID, Name: "file", Inode: old}}) || f.directory("dir/").Attributes.Modified != f.now {
		t.Errorf("replacing gives %+v, and the directory %+v", replaced, f.directory("dir/"))
	}
}

func TestADamagedEntryIsListedButNeverTakenForAbsent(t *testing.T) {
	for name, value := range map[string][]byte{"unknown kind": {0xff, 1}, "cut version": {1, 1}, "link to nothing": {2, 0x7f}} {
		f := newFixture(t, "a", "b", "c")
		f.edit(func(e *tree.Editor) { e.Tx.Put(append(table.Entries.Key(uint64(f.root)), 'b'), value) })
		var children []bool
		f.read(func(tx *store.Tx) {
			if _, err := tree.Find(tx, f.root, "b"); !errors.Is(err, fault.Damaged) {
				t.Errorf("%s: finding it gives %v", name, err)
			}
			f.must(tree.Children(tx, f.root, "", func(_ string, e tree.Entry) bool {
				children = append(children, e.Exists())
				return true
			}))
		})
		problems, _ := f.check()
		if keys := f.walk("", "", nil); !slices.Equal(keys, []string{"a", "b", "c"}) || !slices.Equal(children, []bool{true, false, true}) || problems == nil {
			t.Errorf("%s: the walk gives %q, the children are %v, and the check finds %v", name, keys, children, problems)
		}
	}
}

func TestTheCheckerFindsAPlantedFault(t *testing.T) {
	for name, plant := range map[string]func(*tree.Editor, *record.Directory){
		"a wrong count":       func(e *tree.Editor, d *record.Directory) { d.Children++; e.PutDirectory(d) },
		"a wrong name":        func(e *tree.Editor, d *record.Directory) { d.Name = "other/"; e.PutDirectory(d) },
		"a missing directory": func(e *tree.Editor, d *record.Directory) { e.DeleteDirectory(d.ID) },
		"a file without its names": func(e *tree.Editor, _ *record.Directory) {
			e.PutLinked(&record.Version{Summary: record.Summary{Inode: 1 << 40}, Links: 2})
		},
	} {
		f := newFixture(t, "dir/file")
		d := f.directory("dir/")
		f.edit(func(e *tree.Editor) { plant(e, d) })
		if problems, _ := f.check(); problems == nil {
			t.Errorf("%s goes unnoticed", name)
		}
	}
}
