package fs

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/basaltstore/basalt/appliance/files/filelock"
)

func wanted(in *fuse.LkIn) filelock.Lock {
	lock := filelock.Lock{
		Owner: filelock.Owner{ID: in.Owner, Flock: in.LkFlags&fuse.LK_FLOCK != 0},
		PID:   in.Lk.Pid, Start: in.Lk.Start, End: in.Lk.End,
	}
	switch in.Lk.Typ {
	case syscall.F_RDLCK:
		lock.Mode = filelock.Shared
	case syscall.F_WRLCK:
		lock.Mode = filelock.Exclusive
	}
	return lock
}

func (f *fileSystem) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	held, err := f.handles.get(in.Fh).Conflict(wanted(in))
	types := [...]uint32{filelock.Unlocked: syscall.F_UNLCK, filelock.Shared: syscall.F_RDLCK, filelock.Exclusive: syscall.F_WRLCK}
	out.Lk = fuse.FileLock{Start: held.Start, End: held.End, Pid: held.PID, Typ: types[held.Mode]}
	return f.status(err)
}

func (f *fileSystem) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return f.status(f.handles.get(in.Fh).TryLock(wanted(in)))
}

// SetLkw waits until the caller is interrupted or the mount ends.
func (f *fileSystem) SetLkw(interrupted <-chan struct{}, in *fuse.LkIn) fuse.Status {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		defer cancel()
		select {
		case <-interrupted:
		case <-f.ended:
		case <-ctx.Done():
		}
	}()
	return f.status(f.handles.get(in.Fh).Lock(ctx.Done(), wanted(in)))
}
