package simulation

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

const (
	maxNames     = 14
	maxOpenFiles = 5
	maxFileBytes = 200 << 10
)

// operation is one thing that an owner does. It does nothing if the tree has nothing that suits it.
type operation struct {
	weight int
	run    func(*owner) error
}

func ownerOperations() []operation {
	return []operation{
		{10, (*owner).create}, {3, (*owner).createUnnamed}, {8, (*owner).open}, {3, (*owner).mkdir}, {2, (*owner).symlink},
		{4, (*owner).link}, {10, (*owner).rename}, {10, (*owner).remove}, {4, (*owner).chmod}, {3, (*owner).truncate}, {3, (*owner).setXattr},
		{20, withFile((*owner).writeTo)}, {5, withFile((*owner).appendTo)}, {3, withFile((*owner).resize)}, {3, withFile((*owner).allocate)},
		{2, withFile((*owner).copyTo)}, {3, withFile((*owner).linkOpen)}, {2, withFile((*owner).sync)}, {10, withFile((*owner).close)},
		{10, withFile((*owner).verifyOpen)}, {10, (*owner).verifyOne}, {1, (*owner).verifyAll}, {3, (*owner).shrink}, {1, (*owner).makeBucket},
		{2, (*owner).syncWitness}, {6, (*owner).extract},
	}
}

func withFile(run func(*owner, *openFile) error) func(*owner) error {
	return func(o *owner) error {
		if len(o.files) == 0 {
			return o.create()
		}
		return run(o, pick(o.random, o.files...))
	}
}

func (o *owner) freeName() (name string, found bool) {
	name = o.anyName()
	return name, o.at(name) == nil && len(o.paths(anyNode)) < maxNames
}

// unsupported reports whether a failure is what a bucket with versions says to links and to some renames.
func (o *owner) unsupported(err error) bool {
	return strings.HasPrefix(o.top, versionedBucket) && (errors.Is(err, fault.CrossDevice) || errors.Is(err, fault.NotPermitted))
}

func (o *owner) someBytes() []byte {
	data := make([]byte, 1+o.random.IntN(pick(o.random, 20, 500, 5000, 70_000)))
	first := byte(o.random.Uint32())
	for i := range data {
		data[i] = first + byte(i%251)
	}
	return data
}

func (o *owner) verifyOne() error { return o.verify(pick(o.random, o.paths(anyNode)...)) }

func (o *owner) shrink() error {
	return o.tell("forget")(o.era.on(o.top, func(_ *call, dir *inode) error {
		o.era.shrink(dir)
		return nil
	}))
}

func (o *owner) create() error {
	if name, found := o.freeName(); found && len(o.files) < maxOpenFiles {
		return o.createAt(name)
	}
	return nil
}

// extract makes a file as tar does, with no pause, so that the client can send all of it together.
func (o *owner) extract() error {
	name, found := o.freeName()
	if !found {
		return nil
	}
	if err := o.createAt(name); err != nil {
		return err
	}
	f, data := o.files[len(o.files)-1], o.someBytes()
	n := f.node
	n.data, n.mode, n.modified = data, syscall.S_IFREG|0o600, record.Time(1+o.random.Uint32())
	if err := o.tell("extract %d", n.id)(f.write(data, 0)); err != nil {
		return err
	}
	if err := o.update(name, files.Update{Mode: files.To(n.mode), Modified: files.To(n.modified)}); err != nil {
		return err
	}
	return o.close(f)
}

func (o *owner) createAt(name string) error {
	failed := o.tell("create %s", name)
	d, err := o.era.create(name)
	if err == nil {
		o.bind(name, o.adopt(d))
	}
	return failed(err)
}

func (o *owner) createUnnamed() error {
	if len(o.files) >= maxOpenFiles {
		return nil
	}
	failed := o.tell("create unnamed")
	d, err := o.era.createUnnamed(o.anyName())
	if err == nil {
		o.adopt(d).unnamed = true
	}
	return failed(err)
}

func (o *owner) adopt(d *descriptor) *node {
	o.tell("that is %d", d.inode.id)
	n := &node{id: d.inode.id, mode: newFileMode}
	o.files = append(o.files, &openFile{descriptor: d, node: n})
	return n
}

func (o *owner) open() error {
	name, n := o.choose((*node).regular)
	if n == nil || len(o.files) >= maxOpenFiles {
		return nil
	}
	options := files.OpenOptions{Read: true, Write: o.random.IntN(3) > 0}
	if options.Truncate = options.Write && o.random.IntN(3) == 0; options.Truncate {
		o.setBytes(n, nil)
	}
	failed := o.tell("open %s (%d), write %t, truncate %t", name, n.id, options.Write, options.Truncate)
	d, err := o.era.open(name, options)
	if err == nil {
		o.files = append(o.files, &openFile{descriptor: d, node: n})
	}
	return failed(err)
}

func (o *owner) close(f *openFile) error {
	o.files = slices.DeleteFunc(o.files, func(other *openFile) bool { return other == f })
	return o.tell("close %d", f.node.id)(f.close())
}

func (o *owner) mkdir() error {
	return o.make(files.Spec{Mode: syscall.S_IFDIR | 0o755}, &node{children: map[string]*node{}})
}

func (o *owner) symlink() error {
	target := fmt.Sprint("target-", o.random.Uint32())
	return o.make(files.Spec{Mode: syscall.S_IFLNK | 0o777, Target: target}, &node{data: []byte(target)})
}

func (o *owner) make(spec files.Spec, n *node) error {
	name, found := o.freeName()
	if !found {
		return nil
	}
	failed := o.tell("make %s, mode %o", name, spec.Mode)
	attr, err := o.era.make(name, spec)
	n.id, n.mode, n.modified = attr.Inode, spec.Mode, attr.Modified
	o.bind(name, n)
	return failed(err)
}

func (o *owner) makeBucket() error {
	o.count++
	name := fmt.Sprintf("made-%s-%d", o.name, o.count)
	o.leftovers = append(o.leftovers, name)
	failed := o.tell("make and remove the bucket %s", name)
	made, err := o.era.mkdir(name)
	if err != nil {
		return failed(err)
	}
	found, err := o.era.mount.Lookup(o.era.root.id, name)
	if err != nil {
		return failed(err)
	}
	if o.era.mount.Forget(found.Inode, 1); found.Inode != made.Inode {
		return fmt.Errorf("%w: the bucket %s has changed its inode", errUndone, name)
	}
	if err = o.era.remove(name); err == nil {
		o.leftovers = o.leftovers[:len(o.leftovers)-1]
	}
	return failed(err)
}

func (o *owner) link() error {
	from, n := o.choose((*node).regular)
	if n == nil {
		return nil
	}
	return o.linkBy(n, func(to string) error {
		return o.era.on(from, func(_ *call, source *inode) error { return o.era.link(source, to) })
	})
}

func (o *owner) linkOpen(f *openFile) error {
	if f.node.links == 0 && !f.node.unnamed {
		return nil
	}
	return o.linkBy(f.node, func(to string) error { return o.era.link(f.inode, to) })
}

func (o *owner) linkBy(n *node, link func(to string) error) error {
	name, found := o.freeName()
	if !found {
		return nil
	}
	failed := o.tell("link %d to %s", n.id, name)
	err := link(name)
	if o.unsupported(err) && !n.unnamed {
		return nil
	}
	n.unnamed = false
	o.bind(name, n)
	return failed(err)
}

func (o *owner) remove() error {
	name, n := o.choose(func(n *node) bool { return len(n.children) == 0 })
	if n == nil {
		return nil
	}
	o.touch(n)
	o.bind(name, nil)
	return o.tell("remove %s (%d)", name, n.id)(o.era.remove(name))
}

func (o *owner) rename() error {
	from, moved := o.choose(anyNode)
	to := o.anyName()
	other, mode := o.at(to), files.NoReplace
	switch {
	case moved == nil || moved == other || strings.HasPrefix(to, from+"/") || strings.HasPrefix(from, to+"/"):
		return nil
	case other == nil:
	case o.random.IntN(3) == 0 || len(other.children) > 0 || (moved.children == nil) != (other.children == nil):
		mode = files.Exchange
	default:
		mode = files.Replace
	}
	o.touch(moved)
	o.touch(other)
	failed := o.tell("rename %s (%d) to %s, mode %d", from, moved.id, to, mode)
	err := o.era.rename(from, to, mode)
	if o.unsupported(err) {
		return nil
	}
	if mode != files.Exchange {
		other = nil
	}
	o.bind(to, moved)
	o.bind(from, other)
	return failed(err)
}

func (o *owner) update(name string, u files.Update) error {
	var attr files.Attr
	failed := o.tell("update %s (%d): mode %v, size %v, time %v", name, o.at(name).id, u.Mode, u.Size, u.Modified)
	err := o.era.on(name, func(_ *call, n *inode) (err error) {
		attr, err = o.era.update(n, u)
		return err
	})
	if err != nil {
		return failed(err)
	}
	return o.compare(name, o.at(name), attr)
}

func (o *owner) chmod() error {
	name, n := o.choose(func(n *node) bool { return n.regular() || n.children != nil })
	if n == nil {
		return nil
	}
	n.mode = n.mode&syscall.S_IFMT | 0o700 | o.random.Uint32N(0o100)
	u := files.Update{Mode: files.To(n.mode)}
	if o.random.IntN(2) == 0 {
		n.modified = record.Time(1 + o.random.Uint32())
		u.Modified = files.To(n.modified)
	}
	return o.update(name, u)
}

func (o *owner) setXattr() error {
	name, n := o.choose((*node).regular)
	if n == nil {
		return nil
	}
	had := n.xattr != ""
	if n.xattr = fmt.Sprint(o.random.Uint32()); had && o.random.IntN(2) == 0 {
		n.xattr = ""
	}
	return o.tell("set the attribute of %s (%d) to %q", name, n.id, n.xattr)(o.era.on(name, func(c *call, target *inode) error {
		target.lock.Lock()
		defer target.lock.Unlock()
		defer c.changed(target)
		if n.xattr == "" {
			return c.mount.RemoveXattr(files.Caller{}, target.id, xattrName)
		}
		return c.mount.SetXattr(files.Caller{}, target.id, xattrName, n.xattr, files.XattrOptions{MustBeNew: !had, MustExist: had})
	}))
}

// setBytes changes the model, before the call.
func (o *owner) setBytes(n *node, data []byte) {
	o.touch(n)
	n.data, n.modified = data, 0
}

func resized(data []byte, size int) []byte {
	grown := make([]byte, size)
	copy(grown, data)
	return grown
}

func overlaid(data, piece []byte, offset int) []byte {
	data = resized(data, max(len(data), offset+len(piece)))
	copy(data[offset:], piece)
	return data
}

func (o *owner) someOffset(n *node) int { return o.random.IntN(min(len(n.data), maxFileBytes) + 100) }

func (o *owner) truncate() error {
	name, n := o.choose((*node).regular)
	if n == nil {
		return nil
	}
	o.setBytes(n, resized(n.data, o.someOffset(n)))
	return o.update(name, files.Update{Size: files.To(int64(len(n.data)))})
}

// change makes a call after which an open file must have the bytes given.
func (o *owner) change(f *openFile, what string, data []byte, call func() error) error {
	if !f.Writable() {
		return nil
	}
	o.setBytes(f.node, data)
	if err := o.tell("%s %d, to %d bytes", what, f.node.id, len(data))(call()); err != nil {
		return err
	}
	if f.written = f.written || !o.era.evicted(); o.random.IntN(2) == 0 {
		return nil
	}
	attr, err := o.era.attrOf(f.inode)
	if err != nil {
		return refused("fstat", err)
	}
	return o.compare("an open file", f.node, attr)
}

func (o *owner) writeTo(f *openFile) error {
	piece, offset := o.someBytes(), o.someOffset(f.node)
	return o.change(f, "write", overlaid(f.node.data, piece, offset), func() error { return f.write(piece, int64(offset)) })
}

func (o *owner) appendTo(f *openFile) error {
	piece := o.someBytes()
	return o.change(f, "append to", slices.Concat(f.node.data, piece), func() error { return f.append(piece) })
}

func (o *owner) resize(f *openFile) error {
	size := o.someOffset(f.node)
	return o.change(f, "truncate", resized(f.node.data, size), func() error {
		_, err := o.era.update(f.inode, files.Update{Size: files.To(int64(size)), Through: f.File})
		return err
	})
}

func (o *owner) allocate(f *openFile) error {
	offset, length := o.someOffset(f.node), 1+o.random.IntN(9000)
	return o.change(f, "zero a range of", overlaid(f.node.data, make([]byte, length), offset), func() error {
		return f.change(func(int64) (int64, error) {
			return int64(offset + length), f.Allocate(files.Allocation{Offset: int64(offset), Length: int64(length), Zero: true}, files.WriteOptions{})
		})
	})
}

func (o *owner) copyTo(f *openFile) error {
	source := pick(o.random, o.files...)
	if source.node == f.node || len(source.node.data) == 0 {
		return nil
	}
	from, to := o.random.IntN(len(source.node.data)), o.someOffset(f.node)
	piece := source.node.data[from:]
	return o.change(f, fmt.Sprint("copy from ", source.node.id, " to"), overlaid(f.node.data, piece, to), func() error {
		return f.change(func(int64) (int64, error) {
			copied, err := f.CopyFrom(source.File, int64(from), int64(to), int64(len(piece))+10, files.WriteOptions{})
			if err == nil && copied != int64(len(piece)) {
				err = fmt.Errorf("it has copied %d bytes of %d", copied, len(piece))
			}
			return int64(to) + copied, err
		})
	})
}

// syncWitness leaves a synced file that is seldom touched, so that most eras end with one.
func (o *owner) syncWitness() error {
	if err := o.writeTo(o.witness); err != nil {
		return err
	}
	return o.sync(o.witness)
}

func (o *owner) sync(f *openFile) error {
	if err := o.tell("sync %d", f.node.id)(f.Sync()); err != nil || o.era.over() {
		return err
	}
	for _, name := range o.paths(func(n *node) bool { return n == f.node }) {
		o.synced[name] = f.node.data
	}
	return nil
}
