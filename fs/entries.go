package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
)

// The bytes that an entry of a listing takes beside its name, at most: struct
// fuse_dirent and its padding, and for READDIRPLUS a struct fuse_entry_out.
const (
	direntBytes     = 24 + 7
	direntPlusBytes = direntBytes + 128
)

func (f *fileSystem) fillEntry(out *fuse.EntryOut, in *fuse.InHeader, name string, attr *files.Attr) {
	out.NodeId = f.cache.node(attr.Inode)
	f.fillAttr(&out.Attr, attr)
	out.SetAttrTimeout(attrTimeout(attr))
	if files.Announced(f.cache.inode(in.NodeId), name) {
		out.SetEntryTimeout(entryTimeout(attr))
	}
}

func (f *fileSystem) replyEntry(out *fuse.EntryOut, in *fuse.InHeader, name string, attr files.Attr, err error) fuse.Status {
	if err == nil {
		f.fillEntry(out, in, name, &attr)
	}
	return f.status(err)
}

func (f *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	dir := f.cache.inode(in.NodeId)
	attr, err := f.lookup(in.Pid, dir, name)
	if errors.Is(err, fault.NoSuchKey) && files.Announced(dir, name) && f.cache.mayCacheNotFound(name) {
		out.SetEntryTimeout(cacheTime) // an entry without a node is a "not found" that the kernel keeps
		return fuse.OK
	}
	return f.replyEntry(out, in, name, attr, err)
}

func (f *fileSystem) Forget(node, lookups uint64) { f.session.Forget(f.cache.inode(node), lookups) }

func caller(in *fuse.InHeader) files.Caller {
	return files.Caller{UID: in.Uid, GID: in.Gid, PID: in.Pid}
}

func spec(in *fuse.InHeader, mode, umask uint32) files.Spec {
	return files.Spec{Mode: mode, Umask: umask, Caller: caller(in)}
}

func (f *fileSystem) make(in *fuse.InHeader, name string, spec files.Spec, out *fuse.EntryOut) fuse.Status {
	attr, err := f.session.Make(f.cache.inode(in.NodeId), name, spec)
	return f.replyEntry(out, in, name, attr, err)
}

func (f *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.make(&in.InHeader, name, spec(&in.InHeader, syscall.S_IFDIR|in.Mode, in.Umask), out)
}

func (f *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	node := spec(&in.InHeader, in.Mode, in.Umask)
	node.Device = in.Rdev
	return f.make(&in.InHeader, name, node, out)
}

func (f *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	link := spec(in, syscall.S_IFLNK|0o777, 0)
	link.Target = target
	return f.make(in, name, link, out)
}

func (f *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := f.session.Readlink(f.cache.inode(in.NodeId))
	return target, f.status(err)
}

func (f *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	attr, err := f.session.Link(caller(&in.InHeader), f.cache.inode(in.Oldnodeid), f.cache.inode(in.NodeId), name)
	return f.replyEntry(out, &in.InHeader, name, attr, err)
}

func (f *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.status(f.session.Unlink(caller(in), f.cache.inode(in.NodeId), name))
}

func (f *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.status(f.session.Rmdir(caller(in), f.cache.inode(in.NodeId), name))
}

func (f *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	var mode files.RenameMode
	switch in.Flags {
	case 0:
		mode = files.Replace
	case unix.RENAME_NOREPLACE:
		mode = files.NoReplace
	case unix.RENAME_EXCHANGE:
		mode = files.Exchange
	default:
		return fuse.EINVAL
	}
	source, target := files.Name{Dir: f.cache.inode(in.NodeId), Name: from}, files.Name{Dir: f.cache.inode(in.Newdir), Name: to}
	return f.status(f.session.Rename(caller(&in.InHeader), source, target, mode))
}

func (f *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	listing, err := f.session.List(f.cache.inode(in.NodeId))
	if err == nil {
		out.Fh = f.listings.add(listing)
	}
	return f.status(err)
}

func (f *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	entries, err := f.listings.get(in.Fh).Read(files.Page{Offset: in.Offset, Bytes: int(in.Size), EntryBytes: direntBytes})
	for i := range entries {
		out.AddDirEntry(f.dirent(&entries[i]))
	}
	return f.status(err)
}

func (f *fileSystem) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	entries, err := f.listings.get(in.Fh).Read(files.Page{Offset: in.Offset, Bytes: int(in.Size), EntryBytes: direntPlusBytes, Lookup: true})
	for i := range entries {
		entry := &entries[i]
		if slot := out.AddDirLookupEntry(f.dirent(entry)); entry.LookedUp {
			f.fillEntry(slot, &in.InHeader, entry.Name, &entry.Attr)
		}
	}
	return f.status(err)
}

func (f *fileSystem) dirent(entry *files.Entry) fuse.DirEntry {
	return fuse.DirEntry{Name: entry.Name, Mode: entry.Mode, Ino: f.cache.node(entry.Inode), Off: entry.Next}
}

func (f *fileSystem) ReleaseDir(in *fuse.ReleaseIn) { f.listings.remove(in.Fh) }

func (f *fileSystem) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	return f.status(f.session.Sync())
}
