package client

import (
	"cmp"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// file is an open file. It implements files.File.
type file struct {
	client      *Client
	number      uint64
	inode       files.Inode
	opener      files.Caller
	read, write bool
	created     bool
	keepsPages  bool

	// Under the client's lock.
	lost        error // why every call fails
	failed      error // why something that was gathered has been lost, so that every change and flush fails
	written     bool  // it has ever changed the file
	wrote       bool  // it has made a change that a flush publishes
	unpublished bool  // its close may publish something
	locks       bool  // a lock has been asked for through it
	lostLock    bool
	closing     bool // the head may have closed it already

	// runStart and runEnd are the range that the latest writes have covered in order.
	runStart, runEnd int64
	stream           *stream

	lastWriter        uint32
	droppedPrivileges bool
}

func (f *file) call(args protocol.Args) *call {
	return &call{Request: protocol.Request{Args: args, Handle: f.number}, file: f}
}

func (f *file) Inode() files.Inode { return f.inode }
func (f *file) Writable() bool     { return f.write }
func (f *file) KeepsPages() bool   { return f.keepsPages }

func (f *file) DroppedPrivileges() (dropped bool) {
	f.client.mu.Lock()
	defer f.client.mu.Unlock()
	dropped, f.droppedPrivileges = f.droppedPrivileges, false
	return dropped
}

func (f *file) LastWriter() uint32 {
	f.client.mu.Lock()
	defer f.client.mu.Unlock()
	return f.lastWriter
}

func (f *file) Read(dst []byte, offset int64, wait files.Wait) (read int, _ error) {
	for len(dst) > 0 {
		piece := dst[:min(len(dst), protocol.MaxBulkBytes)]
		n, err := f.readPiece(piece, offset+int64(read), wait)
		if read += n; err != nil || n < len(piece) {
			return read, err
		}
		dst = dst[len(piece):]
	}
	return read, nil
}

func (f *file) SeekData(offset int64) (int64, error) { return f.seek(&protocol.Seek{Offset: offset}) }

func (f *file) SeekHole(offset int64) (int64, error) {
	return f.seek(&protocol.Seek{Offset: offset, Hole: true})
}

func (f *file) seek(args *protocol.Seek) (int64, error) { return offsetOf(f.client.do(f.call(args))) }

func offsetOf(reply *protocol.Reply, err error) (int64, error) {
	if err != nil {
		return 0, err
	}
	return reply.Offset, nil
}

// changedBy needs the client's lock.
func (f *file) changedBy(thread uint32) {
	if f.written, f.wrote, f.unpublished = true, true, true; thread != 0 {
		f.lastWriter = thread
	}
}

// change makes a call that changes the file's bytes.
func (f *file) change(args protocol.Args, data []byte, o files.WriteOptions) (*protocol.Reply, error) {
	k := f.call(args)
	k.By, k.data, k.wait = o.Caller, data, o.Wait
	f.client.endGatherings(k)
	f.client.mu.Lock()
	f.written = true // from now on, whatever becomes of the reply
	failed := f.failed
	f.client.mu.Unlock()
	if failed != nil {
		return nil, failed
	}
	k.then = func(reply *protocol.Reply) {
		if o.Mapped {
			o.PID = 0
		}
		f.changedBy(o.PID)
		f.droppedPrivileges = f.droppedPrivileges || reply.DroppedPrivileges
	}
	return f.client.change(k, f.inode)
}

func (f *file) WriteAt(data []byte, offset int64, o files.WriteOptions) error {
	if len(data) > protocol.MaxBulkBytes {
		return fault.Newf(fault.InvalidArgument, "one write has at most %d bytes", protocol.MaxBulkBytes)
	}
	if f.streamWrite(data, offset, o) || f.gatherWrite(data, offset, o) {
		return nil
	}
	_, err := f.change(&protocol.Write{Offset: offset, Mapped: o.Mapped, Append: o.Append, DropPrivileges: o.DropPrivileges}, f.client.keep(data), o)
	return err
}

func (f *file) Allocate(a files.Allocation, o files.WriteOptions) error {
	_, err := f.change(&protocol.Allocate{Allocation: a, DropPrivileges: o.DropPrivileges}, nil, o)
	return err
}

func (f *file) CopyFrom(source files.File, from, to, length int64, o files.WriteOptions) (int64, error) {
	own, ok := source.(*file)
	if !ok {
		return 0, fault.New(fault.CrossDevice, "the files are in different mounts")
	}
	f.client.mu.Lock()
	lost := own.lost
	f.client.mu.Unlock()
	if lost != nil {
		return 0, lost
	}
	return offsetOf(f.change(&protocol.Copy{Source: own.number, From: from, To: to, Length: length, DropPrivileges: o.DropPrivileges}, nil, o))
}

func (f *file) Flush() error {
	if !f.write || f.flushGathered() {
		return nil
	}
	return f.publish(&protocol.Flush{}, true)
}

func (f *file) Sync() error { return f.publish(&protocol.Flush{Sync: true}, false) }

// publish makes a call that may publish the file. If logged, a new head is given it again.
func (f *file) publish(args protocol.Args, logged bool) error {
	c, k := f.client, f.call(args)
	var failed error
	k.then = func(*protocol.Reply) {
		failed = f.failed
		f.notePublication(k, logged)
	}
	c.endGatherings(k)
	defer c.takeTurn(f.inode)()
	_, err := c.do(k)
	return cmp.Or(err, failed)
}

// notePublication needs the client's lock.
func (f *file) notePublication(k *call, logged bool) {
	_, closes := k.Args.(*protocol.Close)
	if logged && (closes || f.wrote && f.unpublished) {
		f.client.logPublication(k)
	}
	if f.unpublished = f.unpublished && !f.wrote && logged; closes {
		f.forget()
	}
}
