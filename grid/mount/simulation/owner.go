package simulation

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

const xattrName = "user.note"

// node is the model of an inode.
type node struct {
	id       files.Inode
	mode     uint32
	links    uint32
	data     []byte // or a symbolic link's target
	xattr    string
	unnamed  bool             // made by O_TMPFILE, and never linked
	modified record.Time      // zero until it has been seen
	children map[string]*node // nil unless it is a directory
}

func (n *node) regular() bool { return n.mode&syscall.S_IFMT == syscall.S_IFREG }

// openFile is a descriptor with the model of its file.
type openFile struct {
	*descriptor
	node    *node
	written bool // within the era
}

// owner does all that a program can, in a tree that nobody else touches. So it knows exactly what it must find.
type owner struct {
	*machine
	random *rand.Rand
	era    era
	count  int

	top   string
	root  *node
	files []*openFile
	// witness stays open and written for the whole era, so that every eviction has something to fail.
	witness *openFile
	// synced has the bytes of the files that have been synced, and not been touched since.
	synced map[string][]byte
	// leftovers are the trees and buckets of earlier eras.
	leftovers []string
	story     []string
}

func (o *owner) pace() time.Duration { return 5 * time.Millisecond }

func (o *owner) begin(e era) error {
	o.era = e
	for name, want := range o.synced {
		data, err := e.readFile(name)
		if err != nil && !errors.Is(err, fault.NoSuchKey) {
			return refused("read "+name, err)
		}
		if (err != nil || !bytes.Equal(data, want)) && !e.dead() {
			return o.told(fmt.Errorf("%w: %s has %d bytes, and had %d (error: %w)", errNotDurable, name, len(data), len(want), err))
		}
		o.Count("synced file survived")
	}
	o.synced = map[string][]byte{}
	// What the last session has left may still be changing, so the end of the run removes what stays.
	for _, name := range o.leftovers {
		_ = e.removeAll(name)
	}
	o.count++
	o.top = fmt.Sprintf("%s/tree-%s-%d", pick(o.random, buckets()...), o.name, o.count)
	o.leftovers, o.story = []string{o.top}, nil
	attr, err := e.mkdir(o.top)
	if err != nil {
		return refused("mkdir "+o.top, err)
	}
	o.root = &node{id: attr.Inode, mode: attr.Mode, children: map[string]*node{}}
	if err := o.createAt(o.top + "/witness"); err != nil {
		return err
	}
	o.witness, o.files = o.files[0], nil
	return o.writeTo(o.witness)
}

func (o *owner) step() error {
	operations := ownerOperations()
	total := 0
	for _, each := range operations {
		total += each.weight
	}
	choice := o.random.IntN(total)
	for _, each := range operations {
		if choice -= each.weight; choice < 0 {
			return o.told(each.run(o))
		}
	}
	return nil
}

func (o *owner) end() (err error) {
	if o.witness != nil && !o.era.over() {
		err = o.told(o.verifyAll())
	}
	if o.witness != nil {
		o.files = append(o.files, o.witness)
	}
	for _, f := range o.files {
		if f.written && o.era.evicted() {
			err = errors.Join(err, o.verifyLost(f))
		}
		err = errors.Join(err, refused("close", f.close()))
	}
	o.files, o.witness = nil, nil
	return err
}

func (o *owner) verifyLost(f *openFile) error {
	o.Count("lost file checked")
	_, err := f.Read(make([]byte, 1), 0, nil)
	if err == nil || f.write([]byte("late"), 0) == nil || f.Sync() == nil || f.Flush() == nil {
		return fmt.Errorf("%w: inode %d", errQuiet, f.node.id)
	}
	return nil
}

// tell notes a call before it is made, and returns a function that describes its failure.
func (o *owner) tell(format string, args ...any) func(error) error {
	const remembered = 60
	what := fmt.Sprintf(format, args...)
	o.story = append(o.story[max(len(o.story)-remembered, 0):], time.Now().Format(clockFormat)+" "+what)
	return func(err error) error { return refused(what, err) }
}

func (o *owner) told(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w\nits last calls:\n%s", err, strings.Join(o.story, "\n"))
}

// paths returns those of the nodes that match, in order.
func (o *owner) paths(match func(*node) bool) (found []string) {
	var walk func(string, *node)
	walk = func(name string, n *node) {
		if match(n) {
			found = append(found, name)
		}
		for _, base := range slices.Sorted(maps.Keys(n.children)) {
			walk(name+"/"+base, n.children[base])
		}
	}
	walk(o.top, o.root)
	return found
}

func (o *owner) at(name string) *node {
	if name == o.top {
		return o.root
	}
	return o.at(path.Dir(name)).children[path.Base(name)]
}

// choose returns a node that matches, other than the top directory and the witness, or nil.
func (o *owner) choose(match func(*node) bool) (string, *node) {
	found := o.paths(func(n *node) bool { return n != o.root && n != o.witness.node && match(n) })
	if len(found) == 0 {
		return "", nil
	}
	name := pick(o.random, found...)
	return name, o.at(name)
}

func anyNode(*node) bool { return true }

// anyName returns a path that may or may not be taken.
func (o *owner) anyName() string {
	return pick(o.random, o.paths(func(n *node) bool { return n.children != nil })...) + "/" + pick(o.random, "a", "b", "c", "d", "e")
}

// bind gives a name to a node, or to none.
func (o *owner) bind(name string, n *node) {
	dir := o.at(path.Dir(name))
	children, base := dir.children, path.Base(name)
	dir.modified = 0
	if old := children[base]; old != nil {
		old.links--
	}
	if delete(children, base); n != nil {
		n.links++
		children[base] = n
	}
}

// touch must precede a change to a node's bytes or names.
func (o *owner) touch(n *node) {
	if n != nil && n.children != nil {
		clear(o.synced)
	}
	for _, name := range o.paths(func(other *node) bool { return other == n }) {
		delete(o.synced, name)
	}
}

func (o *owner) compare(what string, n *node, attr files.Attr) error {
	if n.modified == 0 && !attr.Uncacheable { // a change that the client holds back has no time yet
		n.modified = attr.Modified
	}
	got, want := attr, attr
	if want.Inode, want.Mode, want.Modified = n.id, n.mode, cmp.Or(n.modified, attr.Modified); n.children == nil {
		want.Size, want.Links = int64(len(n.data)), n.links
	}
	if got != want {
		return fmt.Errorf("%w: %s is\n%+v, and should be\n%+v", errUndone, what, got, want)
	}
	return nil
}

// verify compares what a path names with its model.
func (o *owner) verify(name string) error {
	k, n, failed := o.era.kernel, o.at(name), o.tell("verify %s", name)
	attr, err := k.stat(name)
	if err != nil {
		return failed(err)
	}
	if err := o.compare(name, n, attr); err != nil {
		return err
	}
	var data []byte
	var xattr string
	switch {
	case n.children != nil:
		return o.verifyListing(name)
	case n.regular():
		data, err = k.readFile(name)
		err = errors.Join(err, k.on(name, func(_ *call, n *inode) (err error) {
			if xattr, err = k.mount.Xattr(n.id, xattrName); errors.Is(err, fault.NoAttribute) {
				return nil
			}
			return err
		}))
	default:
		err = k.on(name, func(_ *call, n *inode) (err error) {
			data, err = k.mount.Readlink(n.id)
			return err
		})
	}
	if err == nil && (!bytes.Equal(data, n.data) || xattr != n.xattr) {
		return fmt.Errorf("%w: %s has other bytes, or the attribute %q for %q", errUndone, name, xattr, n.xattr)
	}
	return failed(err)
}

func (o *owner) verifyListing(name string) error {
	found, err := o.era.list(name)
	if err == nil && !maps.EqualFunc(found, o.at(name).children, func(id files.Inode, n *node) bool { return id == n.id }) {
		return fmt.Errorf("%w: %s lists %v, and should %v", errUndone, name, found, slices.Sorted(maps.Keys(o.at(name).children)))
	}
	return refused("list "+name, err)
}

// verifyOpen goes past the kernel's caches.
func (o *owner) verifyOpen(f *openFile) error {
	failed := o.tell("verify open %d", f.node.id)
	o.era.changed(f.inode)
	o.era.dropPages(f.inode)
	attr, err := o.era.attrOf(f.inode)
	if err != nil {
		return failed(err)
	}
	if err := o.compare("an open file", f.node, attr); err != nil {
		return err
	}
	data, err := f.readAll()
	if err == nil && !bytes.Equal(data, f.node.data) {
		return fmt.Errorf("%w: the open file %d has other bytes", errUndone, f.node.id)
	}
	return failed(err)
}

func (o *owner) verifyAll() error {
	if err := o.shrink(); err != nil {
		return err
	}
	for _, name := range o.paths(anyNode) {
		if err := o.verify(name); err != nil {
			return err
		}
	}
	for _, f := range append(slices.Clone(o.files), o.witness) {
		if err := o.verifyOpen(f); err != nil {
			return err
		}
	}
	return nil
}
