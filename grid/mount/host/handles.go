package host

import (
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// useHandle is dispatch for the calls on an open file.
func (k *call) useHandle() error {
	h, err := k.handle(k.Handle)
	if err == nil {
		err = k.checkReplay(h.Inode())
	}
	if err != nil {
		return err
	}
	switch args := k.Args.(type) {
	case *protocol.Lock:
		return k.lock(h, args)
	case *protocol.BeginUpload:
		return k.beginUpload(h, args)
	case *protocol.Carry:
		return k.carry(args)
	case *protocol.Unlock:
		h.Unlock(args.Owner)
		return nil
	}
	k.file = files.To(h.Inode())
	if k.Changes() {
		defer func() { k.reply.DroppedPrivileges = h.DroppedPrivileges() }()
	}
	switch args := k.Args.(type) {
	case *protocol.Read:
		return k.read(h, args)
	case *protocol.Seek:
		if args.Hole {
			k.reply.Offset, err = h.SeekHole(args.Offset)
		} else {
			k.reply.Offset, err = h.SeekData(args.Offset)
		}
		return err
	case *protocol.Write:
		return k.write(h, args)
	case *protocol.Allocate:
		return h.Allocate(args.Allocation, k.writeOptions(args.DropPrivileges))
	case *protocol.Copy:
		source, err := k.readable(args.Source)
		if err == nil {
			k.reply.Offset, err = h.CopyFrom(source.Handle, args.From, args.To, args.Length, k.writeOptions(args.DropPrivileges))
		}
		if err == nil {
			err = k.SaveOthers(source.Inode())
		}
		return err
	case *protocol.Flush:
		defer k.awaitOthers(files.KernelLock(args.Sync))
		if args.Sync && !k.host.config.Defects.EarlyReply {
			return h.Sync()
		}
		return h.Flush()
	}
	return protocol.ErrMalformed
}

func (k *call) writeOptions(dropPrivileges bool) files.WriteOptions {
	return files.WriteOptions{Caller: k.By, DropPrivileges: dropPrivileges, Wait: k.awaitFetch}
}

func (k *call) write(h *handle, args *protocol.Write) error {
	if args.Upload != 0 {
		return k.finishUpload(args)
	}
	options := k.writeOptions(args.DropPrivileges)
	options.Mapped, options.Append = args.Mapped, args.Append
	if !args.Then.Set {
		return h.WriteAt(k.bulk, args.Offset, options)
	}
	// Only the second step has the call's number, so that no receipt is written between the two.
	if options.Call = (&files.Call{Outcome: k.By.Call.Outcome}); len(k.bulk) > 0 {
		if err := h.WriteAt(k.bulk, args.Offset, options); err != nil {
			return err
		}
	}
	_, err := k.Update(h.Inode(), k.update(&args.Then.Value))
	return err
}

// flushAfterWrite follows a write that asks for it, also one that is repeated.
func (k *call) flushAfterWrite() {
	h, err := k.handle(k.Handle)
	k.reply.Flushed = err == nil && h.Flush() == nil
	k.awaitOthers(files.Unlocked)
}

func errNotReadable() error { return fault.New(fault.Denied, "the file is not open for reading") }

func (k *call) readable(number uint64) (*handle, error) {
	h, err := k.handle(number)
	if err == nil && !h.readable {
		return nil, errNotReadable()
	}
	return h, err
}

func (k *call) read(h *handle, args *protocol.Read) error {
	if !h.readable {
		return errNotReadable()
	}
	if k.lendRead(h, args) {
		k.bulk = nil
		return nil
	}
	if err := k.borrow(int(args.Length)); err != nil {
		return err
	}
	n, err := h.Read(k.memory.bytes, args.Offset, k.awaitCloud)
	k.bulk = k.memory.bytes[:n]
	return err
}

// measureCopy says how much a repeated Copy has copied.
func (k *call) measureCopy(args *protocol.Copy) error {
	source, err := k.readable(args.Source)
	if err != nil {
		return err
	}
	attr, err := k.Stat(source.Inode())
	k.reply.Offset = max(0, min(args.Length, attr.Size-args.From))
	return err
}

func (k *call) lock(h *handle, args *protocol.Lock) (err error) {
	if args.Mode == filelock.Unlocked && !args.Test {
		return h.TryLock(args.Lock)
	}
	if err := k.AwaitReclaims(k.interrupted()); err != nil {
		return err
	}
	if args.Test {
		k.reply.Lock, err = h.Conflict(args.Lock)
		k.reply.Lock.Owner, k.reply.Lock.Handle = filelock.Owner{}, 0
		return err
	}
	if k.tag < protocol.FirstWaitTag {
		return h.TryLock(args.Lock)
	}
	if !k.countLockWait(1) {
		return filelock.ErrTooMany
	}
	defer k.countLockWait(-1)
	return h.Lock(k.interrupted(), args.Lock)
}

// countLockWait reports false if there are too many.
func (s *session) countLockWait(change int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if waits := &s.host.limits.lockWaits; change < 0 {
		waits.giveBack(&s.account.lockWaits)
	} else if !waits.take(&s.account.lockWaits, s.lockWaits) {
		return false
	}
	s.lockWaits += change
	return true
}

func (k *call) relock(args *protocol.Relock) error {
	held := make([]files.HeldLock, len(args.Locks))
	for i, lock := range args.Locks {
		h, err := k.handle(lock.Handle)
		if err != nil {
			return err
		}
		held[i] = files.HeldLock{Lock: lock, Through: h.Handle}
	}
	return k.Relock(k.Inodes[0], held)
}
