package client

import (
	"bytes"
	"cmp"
	"io"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

const (
	// streamAfter is how much must have been written in order before the rest is taken for a stream.
	streamAfter = 2 << 20
	// segmentDelay is how long a segment may take to fill. A stream fills one while the one before it is stored.
	segmentDelay = time.Second
	maxStreams   = protocol.MaxUploads / 2
)

// stream is a file that is written in order. Its writes are answered at once, and are stored a segment
// at a time: by a grid's node at the gates, and otherwise through the head. Any other call on the file ends it. It is guarded by the client's lock.
type stream struct {
	file    *file
	filling segment
	timer   *time.Timer // nil unless filling has bytes
	storing bool
	ending  bool
}

type segment struct {
	offset  int64
	pieces  [][]byte
	options files.WriteOptions
}

func (s *segment) length() int64 {
	if len(s.pieces) == 0 {
		return 0
	}
	return int64((len(s.pieces)-1)*protocol.MaxBulkBytes + len(s.pieces[len(s.pieces)-1]))
}

// streamWrite reports whether it has taken a write. The kernel sends no two of a file at once, unless they are of a mapping.
func (f *file) streamWrite(data []byte, offset int64, o files.WriteOptions) bool {
	c := f.client
	if o.Append || o.Mapped {
		return false
	}
	c.mu.Lock()
	if offset != f.runEnd {
		f.runStart = offset
	}
	f.runEnd = offset + int64(len(data))
	s := f.stream
	begins := s == nil && offset-f.runStart >= cmp.Or(c.config.StreamAfter, streamAfter) && len(c.streams) < maxStreams
	c.mu.Unlock()
	if begins {
		c.endGatherings(f.call(&protocol.Write{}))
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if begins && f.stream == nil {
		s = &stream{file: f, filling: segment{offset: offset}}
		f.stream, c.streams = s, append(c.streams, s)
	}
	if s != nil && s.filling.length()+int64(len(data)) > protocol.MaxUploadBytes {
		c.storeSegment(s)
	}
	if s == nil || s.ending || f.failed != nil || f.lost != nil || offset != s.filling.offset+s.filling.length() {
		return false
	}
	f.changedBy(o.PID)
	c.fill(&s.filling, data)
	if s.filling.options = o; s.timer == nil {
		s.timer = time.AfterFunc(segmentDelay, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.storeSegment(s)
		})
	}
	return true
}

func (c *Client) fill(s *segment, data []byte) {
	for len(data) > 0 {
		if s.length() == int64(len(s.pieces))*protocol.MaxBulkBytes {
			s.pieces = append(s.pieces, c.sparePiece())
		}
		last := &s.pieces[len(s.pieces)-1]
		n := min(len(data), protocol.MaxBulkBytes-len(*last))
		*last, data = append(*last, data[:n]...), data[n:]
	}
}

// storeSegment sends what has been filled on its way, once the segment before it has arrived. The caller holds c.mu.
func (c *Client) storeSegment(s *stream) {
	for s.storing && c.sleep(nil) {
	}
	full := s.filling
	if len(full.pieces) == 0 {
		return
	}
	s.timer.Stop()
	s.filling, s.timer = segment{offset: full.offset + full.length()}, nil
	if s.file.failed != nil {
		return
	}
	s.storing = true
	go func() {
		err := s.file.store(&full)
		c.mu.Lock()
		defer c.mu.Unlock()
		if s.storing = false; s.file.failed == nil {
			s.file.failed = err
		}
		c.broadcast()
	}()
}

// endStreams waits until the head has all that a call must come after. Lookups see to that themselves: see streaming.
func (c *Client) endStreams(k *call) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range slices.Clone(c.streams) {
		if !k.concerns(s.file.inode) {
			continue
		}
		s.ending = true
		c.storeSegment(s)
		for s.storing && c.sleep(nil) {
		}
		if c.streams = slices.DeleteFunc(c.streams, func(other *stream) bool { return other == s }); s.file.stream == s {
			s.file.stream = nil
		}
	}
}

// streaming returns a function that corrects what a lookup, made after this call, says of a file that is being streamed.
// The kernel would take the head's size for a truncation.
func (c *Client) streaming() (correct func(*files.Attr)) {
	var inodes []files.Inode
	c.mu.Lock()
	for _, s := range c.streams {
		inodes = append(inodes, s.file.inode)
	}
	c.mu.Unlock()
	return func(attr *files.Attr) {
		if slices.Contains(inodes, attr.Inode) {
			if fresh, err := c.Stat(attr.Inode); err == nil {
				*attr = fresh
			}
		}
	}
}

// store writes a segment: at the gates, or failing that through the head.
func (f *file) store(s *segment) error {
	if s.length() >= content.MinDirect && f.client.config.Direct.Remote() && f.upload(s) == nil {
		return nil
	}
	for i, piece := range s.pieces {
		k := f.segmentCall(s, &protocol.Write{Offset: s.offset + int64(i)*protocol.MaxBulkBytes, DropPrivileges: s.options.DropPrivileges})
		k.data = piece
		if _, err := f.client.change(k, f.inode); err != nil {
			return err
		}
	}
	return nil
}

func (f *file) segmentCall(s *segment, args protocol.Args) *call {
	k := f.call(args)
	k.By, k.inOrder = s.options.Caller, true
	k.then = func(reply *protocol.Reply) { f.droppedPrivileges = f.droppedPrivileges || reply.DroppedPrivileges }
	return k
}

func (f *file) upload(s *segment) error {
	c := f.client
	c.mu.Lock()
	c.handles.last++
	line := &uploadLine{file: f, segment: s, number: c.handles.last}
	c.mu.Unlock()
	reply, err := c.do(f.segmentCall(s, &protocol.BeginUpload{Upload: line.number, Offset: s.offset, Length: s.length()}))
	if err != nil {
		return err
	}
	pieces, digest := make([]io.Reader, len(s.pieces)), content.DigestState(reply.Text).Resume()
	for i, piece := range s.pieces {
		pieces[i] = bytes.NewReader(piece)
	}
	if err = c.config.Direct.Write(c.ctx, line, io.MultiReader(pieces...), digest); err == nil {
		k := f.segmentCall(s, &protocol.Write{
			Offset: s.offset, DropPrivileges: s.options.DropPrivileges, Upload: line.number, Digest: string(content.StateOf(digest)),
		})
		k.pieces = s.pieces
		_, err = c.change(k, f.inode)
	}
	if err != nil {
		_, _ = line.carry(protocol.Carry{HangUp: true}, nil) // it may have ended already
	}
	return err
}

// uploadLine is the line of a transfer. Its calls fail once the connection on which it began has ended.
type uploadLine struct {
	file    *file
	segment *segment
	number  uint64
	unread  string
}

func (l *uploadLine) carry(args protocol.Carry, data []byte) (*protocol.Reply, error) {
	args.Upload = l.number
	k := l.file.segmentCall(l.segment, &args)
	k.data = data
	return l.file.client.do(k)
}

func (l *uploadLine) Read(p []byte) (int, error) {
	for l.unread == "" {
		reply, err := l.carry(protocol.Carry{}, nil)
		if err != nil {
			return 0, err
		}
		l.unread = reply.Text
	}
	n := copy(p, l.unread)
	l.unread = l.unread[n:]
	return n, nil
}

func (l *uploadLine) Write(p []byte) (written int, _ error) {
	for piece := range slices.Chunk(p, protocol.MaxBulkBytes) {
		if _, err := l.carry(protocol.Carry{}, piece); err != nil {
			return written, err
		}
		written += len(piece)
	}
	return written, nil
}
