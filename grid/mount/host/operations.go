package host

import (
	"errors"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// dispatch makes the one call into the core that a request stands for.
func (k *call) dispatch() (err error) {
	switch args := k.Args.(type) {
	case *protocol.Lookup:
		return k.replyAttr(k.Lookup(k.Inodes[0], args.Name))
	case *protocol.Stat:
		return k.replyAttr(k.Stat(k.Inodes[0]))
	case *protocol.Readlink:
		target, err := k.Readlink(k.Inodes[0])
		k.reply.Text = string(target)
		return err
	case *protocol.Xattr:
		if k.reply.Text, err = k.Xattr(k.Inodes[0], args.Name); len(k.reply.Text) > smallBytes {
			return k.borrow(len(k.reply.Text))
		}
		return err
	case *protocol.Xattrs:
		k.reply.Names, err = k.Xattrs(k.Inodes[0], args.Privileged)
		return err
	case *protocol.List:
		_, err := k.List(k.Inodes[0])
		return err
	case *protocol.ReadPage:
		return k.readPage(args)
	case *protocol.Space:
		k.reply.Total, k.reply.Free, err = k.Space()
		return err
	case *protocol.Sync:
		return k.sync(k.Sync)
	case *protocol.Reclaim:
		return k.reclaim(args)
	case *protocol.Open:
		return k.open(args)
	case *protocol.Relock:
		return k.relock(args)
	case *protocol.Resumed:
		k.closeHandlesExcept(args.Keep)
		err = k.Resumed()
		k.resumed.Store(err == nil)
		return err
	case *protocol.Checkpoint:
		return k.checkpoint(args)
	case *protocol.Close:
		defer k.awaitOthers(files.Unlocked)
		return k.closeHandle(k.Handle)
	case *protocol.Create, *protocol.Make, *protocol.Link, *protocol.Remove, *protocol.Rename:
		return k.changeName()
	case *protocol.Update, *protocol.SetXattr:
		return k.changeAttributes()
	}
	return k.useHandle()
}

func (k *call) replyAttr(attr files.Attr, err error) error {
	k.reply.Attr = files.To(attr)
	return err
}

func (k *call) sync(sync func() error) error {
	if k.host.config.Defects.EarlyReply {
		return nil
	}
	return sync()
}

func (k *call) checkpoint(args *protocol.Checkpoint) (err error) {
	if k.host.config.Defects.EarlyReply {
		return nil
	}
	k.reply.Unsaved, err = k.Checkpoint(args.Floor)
	return err
}

func (k *call) readPage(args *protocol.ReadPage) error {
	if err := k.borrow(pageBytes); err != nil {
		return err
	}
	listing, err := k.List(k.Inodes[0])
	if err != nil {
		return err
	}
	if args.From.Set {
		listing.Position = files.Position{First: args.Offset, Resume: []string{args.From.Value}}
	}
	k.reply.Entries, err = listing.Read(args.Page)
	k.reply.Position = listing.Position
	return err
}

func (k *call) reclaim(args *protocol.Reclaim) error {
	if files.NeedsParent(args.At) {
		release, unknown := k.Hold([]files.Inode{args.At.Dir})
		if k.reply.Unknown = unknown; unknown.Set {
			return nil
		}
		defer release()
	}
	return k.Reclaim(args.Inode, args.At)
}

// checkReplay refuses to replay a change to an inode over somebody else's.
func (k *call) checkReplay(id files.Inode) error {
	if change := k.By.Call; change == nil || !change.Replay {
		return nil
	}
	return k.CheckNotOvertaken(id)
}

func (k *call) open(args *protocol.Open) error {
	id := k.Inodes[0]
	if err := k.checkReplay(id); err != nil {
		return err
	}
	options := files.OpenOptions{
		Caller: k.By, Read: args.Read, Write: args.Write, Truncate: args.Truncate, DropPrivileges: args.DropPrivileges,
		Reopen: args.Reopen, Wrote: args.Wrote,
	}
	if held, err := k.handle(args.Held); err == nil {
		options.Held = held.Handle
	}
	h, err := k.openAs(k.Handle, args.Read, func() (*files.Handle, error) { return k.Open(id, options) })
	if err != nil {
		return err
	}
	k.file, k.reply.At = files.To(id), k.NameOf(id)
	k.reply.StalePages, k.reply.DroppedPrivileges = k.feed.isStale(id), h.DroppedPrivileges()
	return nil
}

func (k *call) changeName() (err error) {
	dir := k.Inodes[len(k.Inodes)-1]
	switch args := k.Args.(type) {
	case *protocol.Create:
		err = k.create(args)
	case *protocol.Make:
		args.Spec.Caller = k.By
		err = k.replyAttr(k.Make(dir, args.Name, args.Spec))
	case *protocol.Link:
		k.file, k.reply.At = files.To(k.Inodes[0]), k.NameOf(k.Inodes[0])
		return k.replyAttr(k.Link(k.By, k.Inodes[0], dir, args.Name))
	case *protocol.Remove:
		if args.Directory {
			err = k.Rmdir(k.By, dir, args.Name)
		} else {
			err = k.Unlink(k.By, dir, args.Name)
		}
	case *protocol.Rename:
		return k.Rename(k.By, files.Name{Dir: k.Inodes[0], Name: args.From}, files.Name{Dir: dir, Name: args.To}, args.Mode)
	}
	// The kernel asks for these next, to check the mode.
	if err == nil && !k.By.Call.Replay {
		attr, failure := k.Stat(dir)
		k.reply.Directory = files.Optional[files.Attr]{Value: attr, Set: failure == nil}
	}
	return err
}

func (k *call) create(args *protocol.Create) error {
	args.Spec.Caller = k.By
	_, err := k.openAs(k.Handle, true, func() (h *files.Handle, err error) {
		if args.Unnamed {
			h, k.reply.Attr.Value, err = k.CreateUnnamed(k.Inodes[0], args.Spec)
		} else {
			h, k.reply.Attr.Value, err = k.Create(k.Inodes[0], args.Name, args.Spec)
		}
		k.reply.Attr.Set = true
		return h, err
	})
	if err == nil && !k.reply.Attr.Set {
		return fault.New(fault.InvalidArgument, "the handle's number is not free")
	}
	return err
}

func (k *call) changeAttributes() error {
	id := k.Inodes[0]
	if err := k.checkReplay(id); err != nil {
		return err
	}
	k.file, k.reply.At = files.To(id), k.NameOf(id)
	switch args := k.Args.(type) {
	case *protocol.SetXattr:
		if args.Remove {
			return k.RemoveXattr(k.By, id, args.Name)
		}
		return k.SetXattr(k.By, id, args.Name, args.Value, args.Options)
	case *protocol.Update:
		update := k.update(args)
		if h, err := k.handle(k.Handle); err == nil {
			update.Through = h.Handle
		}
		return k.replyAttr(k.Update(id, update))
	}
	return protocol.ErrMalformed
}

func (k *call) update(args *protocol.Update) files.Update {
	return files.Update{
		Caller: k.By, Mode: args.Mode, UID: args.UID, GID: args.GID, Size: args.Size, Accessed: args.Accessed, Modified: args.Modified,
		DropPrivileges: args.DropPrivileges, Wait: k.awaitFetch,
	}
}

// repeat answers a change that has been made already, by this head or by an earlier one.
func (k *call) repeat() error {
	change := k.By.Call
	k.mu.Lock()
	last := k.outcomes[k.tag%protocol.CallTags]
	k.mu.Unlock()
	// Only the changes of an earlier head leave no outcome, and those that are here are durable.
	if k.reply.Durable = last.Number != change.Number; !k.reply.Durable {
		k.reply.Outcome = last.Outcome
	}
	if err := k.describeAgain(); err != nil {
		return err
	}
	return k.finishChange()
}

// describeAgain gives a repeated change the reply, and the handle, that it had.
func (k *call) describeAgain() error {
	switch args := k.Args.(type) {
	case *protocol.Create:
		id := k.By.Call.Inode()
		return k.findAgain(id, args.Name, func() error {
			_, err := k.openAs(k.Handle, true, func() (*files.Handle, error) {
				return k.Open(id, files.OpenOptions{Caller: k.By, Read: true, Write: true, Reopen: true})
			})
			return err
		})
	case *protocol.Make:
		return k.findAgain(k.madeInode(), args.Name, nil)
	case *protocol.Link:
		return k.findAgain(k.Inodes[0], args.Name, nil)
	case *protocol.Open:
		again := *args
		again.Write, again.Truncate, again.Reopen = true, false, true
		return k.open(&again)
	case *protocol.Update:
		k.file, k.reply.At = files.To(k.Inodes[0]), k.NameOf(k.Inodes[0])
		return k.replyAttr(k.Stat(k.Inodes[0]))
	case *protocol.Copy:
		return k.measureCopy(args)
	case *protocol.Write, *protocol.Allocate:
		h, err := k.handle(k.Handle)
		if err == nil {
			k.file, k.reply.DroppedPrivileges = files.To(h.Inode()), true
		}
		return err
	}
	return nil
}

// madeInode returns what a repeated Make has made. A bucket's inode doesn't follow from the call's number.
func (k *call) madeInode() files.Inode {
	receipts, _ := k.Receipts() // if they can't be read, neither can the inode
	if i := slices.IndexFunc(receipts, func(r files.Receipt) bool { return r.Call == k.By.Call.Number }); i >= 0 {
		return receipts[i].Inode
	}
	return k.By.Call.Inode()
}

// findAgain counts a lookup of what a repeated change has given a name, and calls use, if that is set, while it holds it.
func (k *call) findAgain(id files.Inode, name string, use func() error) error {
	if err := k.Reclaim(id, files.Name{Dir: k.Inodes[len(k.Inodes)-1], Name: name}); err != nil {
		return err
	}
	release, unknown := k.Hold([]files.Inode{id})
	if unknown.Set {
		return errors.New("the client has forgotten an inode before it was told of it")
	}
	defer release()
	if use != nil {
		if err := use(); err != nil {
			return err
		}
	}
	return k.replyAttr(k.Stat(id))
}
