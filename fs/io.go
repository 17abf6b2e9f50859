package fs

import (
	"fmt"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/fs/channel"
)

// maxCopyBytes keeps the answer to COPY_FILE_RANGE inside its 32 bits.
const maxCopyBytes = math.MaxInt32 &^ (channel.MaxPayload - 1)

func (f *fileSystem) replyOpen(out *fuse.OpenOut, handle files.File, err error) fuse.Status {
	if err == nil {
		f.cache.dropStaleMode(handle)
		if out.Fh = f.handles.add(handle); handle.KeepsPages() {
			out.OpenFlags = fuse.FOPEN_KEEP_CACHE
		} else {
			f.cache.dropAttributes(handle.Inode())
		}
	}
	return f.status(err)
}

func (f *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	handle, err := f.open(f.cache.inode(in.NodeId), files.OpenOptions{
		Caller:         caller(&in.InHeader),
		Read:           in.Flags&syscall.O_ACCMODE != syscall.O_WRONLY,
		Write:          in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY,
		Truncate:       in.Flags&syscall.O_TRUNC != 0,
		DropPrivileges: in.Mode&fuse.OPEN_KILL_SUIDGID != 0, // go-fuse calls the request's open_flags Mode
	})
	return f.replyOpen(out, handle, err)
}

func (f *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	handle, attr, err := f.session.Create(f.cache.inode(in.NodeId), name, spec(&in.InHeader, in.Mode, in.Umask))
	if err != nil && errno(err) == syscall.EEXIST && in.Flags&syscall.O_EXCL == 0 {
		// The name arrived after the kernel looked. Opening that file here would
		// skip the check of its mode; ESTALE makes the kernel look again.
		f.retries.expect(in.Pid)
		return fuse.Status(syscall.ESTALE)
	}
	if err == nil {
		f.fillEntry(&out.EntryOut, &in.InHeader, name, &attr)
	}
	return f.replyOpen(&out.OpenOut, handle, err)
}

func (f *fileSystem) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	handle, attr, err := f.session.CreateUnnamed(f.cache.inode(in.NodeId), spec(&in.InHeader, in.Mode, in.Umask))
	if err == nil {
		f.fillEntry(&out.EntryOut, &in.InHeader, "", &attr)
	}
	return f.replyOpen(&out.OpenOut, handle, err)
}

func (f *fileSystem) Read(interrupted <-chan struct{}, in *fuse.ReadIn, out []byte) (fuse.ReadResult, fuse.Status) {
	n, err := f.handles.get(in.Fh).Read(out[:in.Size], int64(in.Offset), f.interruptibleWait(interrupted, in.Pid))
	if err != nil {
		return nil, f.status(err)
	}
	return fuse.ReadResultData(out[:n]), fuse.OK
}

func (f *fileSystem) Write(interrupted <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	mapped := in.WriteFlags&fuse.WRITE_CACHE != 0
	options := files.WriteOptions{
		Caller:         caller(&in.InHeader),
		Mapped:         mapped,
		Append:         !mapped && in.Flags&syscall.O_APPEND != 0,
		DropPrivileges: in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0,
	}
	if !mapped { // pages that are written back have no other copy, so not even a stop gives them up
		options.Wait = f.interruptibleWait(interrupted, in.Pid)
	}
	handle := f.handles.get(in.Fh)
	defer f.cache.dropStaleMode(handle)
	return uint32(len(data)), f.status(handle.WriteAt(data, int64(in.Offset), options))
}

// changeOptions is for the requests that don't say whether the caller may keep
// a file's set-user-ID bit.
func (f *fileSystem) changeOptions(interrupted <-chan struct{}, in *fuse.InHeader) files.WriteOptions {
	return files.WriteOptions{Caller: caller(in), DropPrivileges: in.Uid != 0, Wait: f.interruptibleWait(interrupted, in.Pid)}
}

func (f *fileSystem) Fallocate(interrupted <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	if in.Mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		return fuse.ENOTSUP
	}
	handle := f.handles.get(in.Fh)
	defer f.cache.dropStaleMode(handle)
	return f.status(handle.Allocate(files.Allocation{
		Offset: int64(in.Offset), Length: int64(in.Length),
		Zero:     in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0,
		KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0,
	}, f.changeOptions(interrupted, &in.InHeader)))
}

func (f *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	handle := f.handles.get(in.Fh)
	seek := handle.SeekData
	if in.Whence == unix.SEEK_HOLE {
		seek = handle.SeekHole
	}
	offset, err := seek(int64(in.Offset))
	out.Offset = uint64(offset)
	return f.status(err)
}

func (f *fileSystem) CopyFileRange(interrupted <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	target := f.handles.get(in.FhOut)
	defer f.cache.dropStaleMode(target)
	copied, err := target.CopyFrom(f.handles.get(in.FhIn),
		int64(in.OffIn), int64(in.OffOut), int64(min(in.Len, maxCopyBytes)), f.changeOptions(interrupted, &in.InHeader))
	return uint32(copied), f.status(err)
}

// Flush is a close(2). It is also the kernel's only word that the process's
// locks on the file have ended.
func (f *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	handle := f.handles.get(in.Fh)
	defer handle.Unlock(in.LockOwner)
	if closedByOtherProcess(in.Pid, handle.LastWriter()) {
		return fuse.OK
	}
	return f.status(handle.Flush())
}

// closedByOtherProcess reports whether the closing thread is of another process than the
// writing one, which lives on. A child that inherits a descriptor closes it at
// exec, and must not publish its parent's half-written file.
func closedByOtherProcess(closer, writer uint32) bool {
	if closer == writer || closer == 0 || writer == 0 {
		return false
	}
	alive := func(process, thread uint32) bool {
		return unix.Access(fmt.Sprintf("/proc/%d/task/%d", process, thread), unix.F_OK) == nil
	}
	return !alive(closer, writer) && alive(writer, writer) && alive(closer, closer)
}

func (f *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return f.status(f.handles.get(in.Fh).Sync())
}

func (f *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if err := f.handles.remove(in.Fh).Close(); err != nil {
		f.log.Error("a closed file could not be published", "error", err)
	}
}
