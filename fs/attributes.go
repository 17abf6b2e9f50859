package fs

import (
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

const (
	sectorBytes = 512
	blockBytes  = 4096
	// preferredBytes is st_blksize, by which stdio sizes its buffers. Every
	// write is a round trip, so it is larger than a block.
	preferredBytes = 128 << 10

	// aclKillsSetGID is FUSE_SETXATTR_ACL_KILL_SGID of linux/fuse.h.
	aclKillsSetGID = 1

	// labelName is kept if a copy brings it along, but SELinux labels a FUSE mount as
	// a whole. So a file without it says "not supported", and ls -l stops asking.
	labelName = "security.selinux"
)

func attrTimeout(attr *files.Attr) time.Duration {
	if attr.Uncacheable {
		return 0
	}
	return entryTimeout(attr)
}

func entryTimeout(attr *files.Attr) time.Duration {
	if attr.Lease.Set {
		return attr.Lease.Value
	}
	return cacheTime
}

func (f *fileSystem) fillAttr(out *fuse.Attr, attr *files.Attr) {
	*out = fuse.Attr{
		Ino: f.cache.node(attr.Inode), Mode: attr.Mode, Nlink: attr.Links, Rdev: attr.Device,
		Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID},
		Size:  uint64(attr.Size), Blocks: uint64(attr.Allocated+sectorBytes-1) / sectorBytes, Blksize: preferredBytes,
	}
	out.Atime, out.Atimensec = splitTime(attr.Accessed.Time())
	out.Mtime, out.Mtimensec = splitTime(attr.Modified.Time())
	out.Ctime, out.Ctimensec = splitTime(attr.Changed.Time())
}

// splitTime keeps times before 1970, which the kernel reads as signed.
func splitTime(t time.Time) (seconds uint64, nanoseconds uint32) {
	return uint64(t.Unix()), uint32(t.Nanosecond())
}

func (f *fileSystem) replyAttr(out *fuse.AttrOut, attr files.Attr, err error) fuse.Status {
	if err == nil {
		f.fillAttr(&out.Attr, &attr)
		out.SetTimeout(attrTimeout(&attr))
	}
	return f.status(err)
}

func (f *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	attr, err := f.session.Stat(f.cache.inode(in.NodeId))
	return f.replyAttr(out, attr, f.retries.note(in.Pid, err))
}

func (f *fileSystem) SetAttr(interrupted <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	update := files.Update{DropPrivileges: in.Valid&fuse.FATTR_KILL_SUIDGID != 0, Caller: caller(&in.InHeader)}
	update.Mode.Value, update.Mode.Set = in.GetMode()
	update.UID.Value, update.UID.Set = in.GetUID()
	update.GID.Value, update.GID.Set = in.GetGID()
	update.Accessed, update.Modified = optionalTime(in.GetATime()), optionalTime(in.GetMTime())
	if size, ok := in.GetSize(); ok {
		update.Size, update.Wait = files.To(int64(size)), f.interruptibleWait(interrupted, in.Pid)
	}
	if number, ok := in.GetFh(); ok {
		update.Through = f.handles.get(number)
	}
	attr, err := f.session.Update(f.cache.inode(in.NodeId), update)
	return f.replyAttr(out, attr, f.retries.note(in.Pid, err))
}

func optionalTime(t time.Time, set bool) files.Optional[record.Time] {
	return files.Optional[record.Time]{Value: record.TimeOf(t), Set: set}
}

func (f *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, out []byte) (uint32, fuse.Status) {
	value, err := f.session.Xattr(f.cache.inode(in.NodeId), name)
	if name == labelName && errors.Is(err, fault.NoAttribute) {
		return 0, fuse.ENOTSUP
	} else if err != nil {
		return 0, f.status(f.retries.note(in.Pid, err))
	}
	return replyText(out, value)
}

func (f *fileSystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, out []byte) (uint32, fuse.Status) {
	names, err := f.session.Xattrs(f.cache.inode(in.NodeId), in.Uid == 0)
	if err != nil {
		return 0, f.status(err)
	}
	var list []byte
	for _, name := range names {
		list = append(append(list, name...), 0)
	}
	return replyText(out, string(list))
}

func replyText(out []byte, text string) (uint32, fuse.Status) {
	if copy(out, text) < len(text) {
		return uint32(len(text)), fuse.Status(syscall.ERANGE)
	}
	return uint32(len(text)), fuse.OK
}

func (f *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return f.status(f.session.SetXattr(caller(&in.InHeader), f.cache.inode(in.NodeId), name, string(value), files.XattrOptions{
		MustBeNew:  in.Flags&unix.XATTR_CREATE != 0,
		MustExist:  in.Flags&unix.XATTR_REPLACE != 0,
		DropSetGID: in.SetXAttrFlags&aclKillsSetGID != 0,
	}))
}

func (f *fileSystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.status(f.session.RemoveXattr(caller(in), f.cache.inode(in.NodeId), name))
}
