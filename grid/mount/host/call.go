package host

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

const (
	// pageBytes is about the most that a page of a listing takes: its records, and then its reply.
	pageBytes = 2 * files.PageRecordBytes
	// failingLeases is for how many cache leases a head that can't write may yet be replaced or recover.
	failingLeases = 3
)

// call is one request, from its frame to its reply.
type call struct {
	*connection
	tag protocol.Tag
	protocol.Request
	memory memory
	bulk   []byte // what is written, or what has been read
	reply  protocol.Reply
	loan   uint64 // of a read, if it has been lent
	// file is the open file that the call has read or changed, if any.
	file files.Optional[files.Inode]
	// closes is set instead of a request, for the handles of a Release.
	closes []uint64

	// Under the connection's tags.
	canceled  bool
	interrupt context.CancelFunc
}

func (k *call) receive(header protocol.Header) (err error) {
	if k.tag >= protocol.FirstTryTag {
		if header.BulkBytes > 0 {
			return protocol.ErrMalformed
		}
		err = k.wire.Receive(header, maxControlBytes, &k.Request)
		if _, locks := k.Args.(*protocol.Lock); err == nil && !locks {
			err = protocol.ErrMalformed
		}
		return err
	}
	if header.BodyBytes <= maxControlBytes {
		err = k.wire.Receive(header, maxControlBytes, &k.Request)
	} else if err = k.receiveBulk(header.BodyBytes); err == nil {
		err = protocol.Decode(k.bulk, &k.Request)
		k.bulk = nil
	}
	if err == nil && !k.fitsTag() {
		err = protocol.ErrMalformed
	}
	if err != nil || header.BulkBytes == 0 {
		return err
	}
	_, writes := k.Args.(*protocol.Write)
	if _, carries := k.Args.(*protocol.Carry); !writes && !carries || k.memory.bytes != nil {
		return protocol.ErrMalformed
	}
	return k.receiveBulk(header.BulkBytes)
}

// fitsTag lets a session have only one at a time of the calls that may take much more than their frame.
func (k *call) fitsTag() bool {
	switch k.Args.(type) {
	case *protocol.Relock, *protocol.Resumed:
		return k.tag == protocol.ResumeTag
	case *protocol.Checkpoint:
		return k.tag == protocol.CheckpointTag
	}
	return true
}

func (k *call) receiveBulk(size int) error {
	if err := k.borrow(size); err != nil {
		return err
	}
	k.bulk = k.memory.bytes
	return k.wire.Read(k.bulk)
}

// borrow gives the call memory, in place of any that it has.
func (k *call) borrow(size int) (err error) {
	k.host.limits.takeBack(k.share, k.memory)
	k.memory, err = k.host.limits.lend(k.ctx, k.share, size)
	return err
}

func (k *call) run() {
	defer func() {
		k.host.limits.takeBack(k.share, k.memory)
		if cause := recover(); cause != nil {
			k.log.Error("a call from a mount panicked", "client", k.Client.Holder, "cause", cause, "stack", string(debug.Stack()))
			k.doom("one of its calls panicked")
			k.close()
		}
	}()
	if k.closes != nil {
		defer func() { <-k.releasing }()
		k.closeHandles(k.closes)
		return
	}
	k.reply.Err = k.answer()
	k.settleUnsent()
	if _, reads := k.Args.(*protocol.Read); !reads || k.reply.Err != nil {
		k.bulk = nil
	}
	k.replying[k.tag].Lock()
	defer k.replying[k.tag].Unlock()
	k.tags.Lock()
	delete(k.calls, k.tag)
	if k.canceled = true; k.interrupt != nil {
		k.interrupt()
	}
	k.tags.Unlock()
	// A head that may have been deposed says nothing, and the client asks the next.
	if k.CheckLease() != nil {
		k.close()
	} else if k.ctx.Err() == nil {
		_ = k.wire.Send(protocol.Frame{Kind: protocol.KindReply, Tag: k.tag, Message: &k.reply, Bulk: k.bulk}) // a failure ends the connection
	}
	if k.reply.Entries != nil && k.KnownInodes() > k.host.limits.inodes {
		k.close()
	}
}

// answer carries the call out. A failure that may be the head's own is not passed on while that may be about to be replaced.
func (k *call) answer() error {
	if k.tag != protocol.ResumeTag {
		select {
		case <-k.host.ready:
		case <-k.ctx.Done():
			return k.ctx.Err()
		}
	}
	began := time.Now()
	err := k.attempt()
	if !suspect(err) || k.ctx.Err() != nil {
		return err
	}
	// A file whose close has failed is not open any more.
	if _, closes := k.Args.(*protocol.Close); k.awaitRecovery() && !closes && time.Since(began) < 2*failingLeases*k.host.config.Lease {
		k.reply = protocol.Reply{}
		err = k.attempt()
	}
	if err != nil && fault.CodeOf(err) == fault.Internal && k.ctx.Err() == nil {
		k.log.Error("a call from a mount failed", "client", k.Client.Holder, "call", fmt.Sprintf("%T", k.Args), "error", err)
	}
	return err
}

// suspect reports whether a failure may come from the drives or the network, rather than from what was asked.
func suspect(err error) bool {
	switch fault.CodeOf(err) {
	case fault.Unavailable, fault.ReadOnly, fault.Damaged:
		return true
	case fault.Internal:
		for _, plain := range [...]error{
			nil, filelock.ErrHeld, filelock.ErrDeadlock, filelock.ErrInterrupted, filelock.ErrTooMany, files.ErrTooManyOpen, protocol.ErrFetching,
		} {
			if errors.Is(err, plain) {
				return false
			}
		}
		return true
	}
	return false
}

// awaitRecovery reports true once the store can be written. It gives up if that has been impossible for
// so long that this head is evidently staying, or if the connection ends.
func (k *call) awaitRecovery() bool {
	h := k.host
	for k.ctx.Err() == nil {
		if k.Probe() == nil {
			h.failingSince.Store(0)
			return true
		}
		h.failingSince.CompareAndSwap(0, time.Now().UnixNano())
		if time.Since(time.Unix(0, h.failingSince.Load())) > failingLeases*h.config.Lease {
			break
		}
		pause.For(k.ctx, h.tick())
	}
	return false
}

func (k *call) attempt() error {
	release, unknown := k.Hold(k.Inodes)
	if k.reply.Unknown = unknown; unknown.Set {
		return nil
	}
	defer release()
	var err error
	if k.Changes() {
		err = k.change()
	} else {
		err = k.dispatch()
	}
	if k.file.Set && err == nil {
		err = k.SaveOthers(k.file.Value)
	}
	if err == nil && k.tag != protocol.ResumeTag && k.host.config.SyncInterval > 0 && k.finishesWork() && k.syncs.Allow() {
		err = k.Sync()
	}
	return err
}

// finishesWork reports whether a program may well tell somebody else, once the call is answered, to look at its result.
func (k *call) finishesWork() bool {
	switch args := k.Args.(type) {
	case *protocol.Write:
		return args.Flush
	case *protocol.Flush:
		return !args.Sync
	case *protocol.Make, *protocol.Link, *protocol.Remove, *protocol.Rename:
		return true
	}
	return false
}

// change makes a change, unless it has been made already.
func (k *call) change() error {
	change := k.By.Call
	appended := change.Appended // a second attempt goes where the first, which may have written a part, began
	repeated, err := k.Begin(change)
	if err != nil {
		return err
	}
	if change.Appended = appended; repeated {
		return k.repeat()
	}
	if err = k.makeRoom(); err == nil {
		err = k.dispatch()
	}
	if err != nil {
		k.Abort(change)
		return err
	}
	if k.reply.Outcome = change.Outcome; k.tag < protocol.CallTags {
		k.mu.Lock()
		k.outcomes[k.tag] = *change
		k.mu.Unlock()
	}
	return k.finishChange()
}

// makeRoom bounds what a change can add to the open files.
func (k *call) makeRoom() error {
	switch args := k.Args.(type) {
	case *protocol.Create, *protocol.Make, *protocol.Link, *protocol.Remove, *protocol.Rename:
		return nil
	case *protocol.SetXattr:
		if err := k.CheckExcess(k.host.limits.excess); err != nil && !args.Remove {
			return err
		}
	}
	return k.LimitUnsaved(k.host.limits.unsaved)
}

// finishChange waits for what must follow a change, also one that is repeated.
func (k *call) finishChange() error {
	switch args := k.Args.(type) {
	case *protocol.Allocate, *protocol.Open: // others see these and writes when the file is closed, synced or unlocked
	case *protocol.Write:
		if args.Flush {
			k.flushAfterWrite()
		}
	case *protocol.Copy:
		h, err := k.handle(k.Handle)
		if k.reply.Durable = true; err != nil {
			return err
		}
		return k.SaveFile(h.Handle)
	case *protocol.Make, *protocol.Remove:
		if k.Inodes[0] == k.Root() && k.Client.Scope.Bucket == "" { // a bucket's id can't be replayed
			if k.reply.Durable = true; !k.host.config.Defects.EarlyReply {
				if err := k.Sync(); err != nil {
					return err
				}
			}
		}
		k.awaitOthers(files.Locked)
	default:
		k.awaitOthers(files.Locked)
	}
	return nil
}

// awaitOthers doesn't hold up a replay, which other mounts may be waiting for.
func (k *call) awaitOthers(held files.KernelLock) {
	if k.tag != protocol.ResumeTag {
		k.AwaitOthers(held)
	}
}

// interrupted returns a channel that is closed when the client cancels the call, or the connection ends.
func (k *call) interrupted() <-chan struct{} {
	ctx, cancel := context.WithCancel(k.ctx)
	k.tags.Lock()
	defer k.tags.Unlock()
	if earlier := k.interrupt; earlier != nil {
		k.interrupt = func() { earlier(); cancel() }
	} else {
		k.interrupt = cancel
	}
	if k.canceled {
		cancel()
	}
	return ctx.Done()
}

// awaitCloud is how a read waits for a cloud pool.
func (k *call) awaitCloud(done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-k.interrupted():
		return filelock.ErrInterrupted
	}
}

// awaitFetch is how a change waits for a cloud pool.
func (k *call) awaitFetch(done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-k.ctx.Done():
	case <-time.After(k.host.tick()):
	}
	return protocol.ErrFetching
}
