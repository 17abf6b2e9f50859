package host

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/direct"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// uploads are the writes that a node's mount makes at the gates, by the client's numbers. They end with their connection.
type uploads struct {
	mu   sync.Mutex
	open map[uint64]*upload // nil while it begins
}

// upload is one transfer of package direct, whose line is carried by calls.
type upload struct {
	*files.Upload
	handle uint64
	length int64
	line   net.Conn // the node's end
	ended  chan struct{}
	err    error // set before ended is closed
}

func errNoUpload() error { return fault.New(fault.Conflict, "the write must go through the head") }

func (k *call) beginUpload(h *handle, args *protocol.BeginUpload) error {
	all := &k.uploads
	all.mu.Lock()
	_, taken := all.open[args.Upload]
	admitted := k.lentReads.lender != nil && !taken && len(all.open) < protocol.MaxUploads
	if admitted {
		if all.open == nil {
			all.open = map[uint64]*upload{}
		}
		all.open[args.Upload] = nil
	}
	all.mu.Unlock()
	if !admitted {
		return errNoUpload()
	}
	begun, err := h.BeginUpload(args.Offset, args.Length, k.writeOptions(false))
	all.mu.Lock()
	defer all.mu.Unlock()
	if err != nil {
		delete(all.open, args.Upload)
		return err
	}
	head, node := net.Pipe()
	u := &upload{Upload: begun, handle: k.Handle, length: args.Length, line: node, ended: make(chan struct{})}
	all.open[args.Upload], k.reply.Text = u, string(begun.Digest)
	c := k.connection
	c.tasks.Go(func() {
		defer close(u.ended)
		defer head.Close()
		defer context.AfterFunc(c.ctx, func() { head.Close() })()
		u.err = direct.Head{Line: head, Lender: c.lentReads.lender}.Take(c.ctx, u.Intake, u.length)
	})
	return nil
}

// find returns nil if there is no such upload. With take, the caller must end it.
func (all *uploads) find(number uint64, take bool) *upload {
	all.mu.Lock()
	defer all.mu.Unlock()
	u := all.open[number]
	if u != nil && take {
		delete(all.open, number)
	}
	return u
}

// hangUp returns once the transfer has ended, and says whether it has brought all its bytes.
func (u *upload) hangUp() bool {
	_ = u.line.Close() // a pipe's never fails
	<-u.ended
	return u.err == nil && u.Size() == u.length
}

// carry passes bytes of an upload's line, in one direction.
func (k *call) carry(args *protocol.Carry) (err error) {
	u := k.uploads.find(args.Upload, args.HangUp)
	switch {
	case u == nil:
		return errNoUpload()
	case args.HangUp:
		u.hangUp()
		u.Discard()
	case len(k.bulk) > 0:
		_, err = u.line.Write(k.bulk)
		k.bulk = nil
	default:
		if err := k.borrow(smallBytes); err != nil {
			return err
		}
		var n int
		n, err = u.line.Read(k.memory.bytes)
		k.reply.Text = string(k.memory.bytes[:n])
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrClosedPipe) {
		return errNoUpload()
	}
	return err
}

// finishUpload is a write whose bytes the node has stored. If it fails, the client sends them after all.
func (k *call) finishUpload(args *protocol.Write) error {
	u := k.uploads.find(args.Upload, true)
	if u == nil {
		return errNoUpload()
	}
	whole := u.hangUp()
	defer u.Discard()
	if !whole || u.handle != k.Handle {
		return errNoUpload()
	}
	return u.Write(content.DigestState(args.Digest), k.writeOptions(args.DropPrivileges))
}

// discard ends those that are left when the connection and its calls have ended.
func (all *uploads) discard() {
	for _, u := range all.open {
		if u != nil {
			u.Discard()
		}
	}
}
