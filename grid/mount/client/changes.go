package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

const (
	// maxLogBytes bounds the written bytes that the head hasn't yet reported durable. A checkpoint begins at half of it.
	maxLogBytes = 64 << 20
	// checkpointCalls is how many changes bring on a checkpoint. Each raises the floor past those of the one before.
	checkpointCalls = files.CallWindow / 4
	// pooledBytes is the least write whose copy is worth reusing.
	pooledBytes = protocol.MaxBulkBytes / 2
)

// change is a call that the head has answered, and may have to be given again.
type change struct {
	protocol.Request
	// number is the call's. A flush or a close has none, and takes that of the next change.
	number uint64
	data   []byte
	file   *file
	// inode is the one whose bytes or attributes it changes. It is zero for a change to names.
	inode files.Inode
	// at is where the inode that it concerns was then.
	at files.Name
}

// changeLog is guarded by the client's lock.
type changeLog struct {
	answered []*change // in the order of their replies, which is one in which they can be made again
	underWay map[uint64]struct{}
	bytes    int // of both
	next     uint64
	floor    uint64 // as the head has confirmed it
	// checkpointed is next as of the start of the last checkpoint, and failure is why that failed.
	checkpointed uint64
	failure      error
	due          chan struct{}
	// unsaved has the files that the head could not save. Their changes have left the log, so a new head would lack them.
	unsaved []files.Inode
	// lost says that changes may have been lost with a session, and that no sync has reported that yet.
	lost bool
	// turns orders the changes to each inode, so that a receipt for one covers those with lower numbers.
	turns map[files.Inode]*turn
}

type turn struct {
	sync.Mutex
	users int
}

func newChangeLog() changeLog {
	l := changeLog{due: make(chan struct{}, 1), turns: map[files.Inode]*turn{}}
	l.restart()
	return l
}

// restart begins a new session's log.
func (l *changeLog) restart() {
	l.answered, l.underWay, l.bytes, l.unsaved, l.failure = nil, map[uint64]struct{}{}, 0, nil, nil
	l.next, l.floor, l.checkpointed = files.FirstCall, files.FirstCall, files.FirstCall
}

// settled reports whether every change that has been answered is durable.
func (l *changeLog) settled() bool { return len(l.answered) == 0 && len(l.unsaved) == 0 }

// lowest returns the lowest number that may still be sent.
func (l *changeLog) lowest() uint64 {
	lowest := l.next
	for number := range l.underWay {
		lowest = min(lowest, number)
	}
	for _, answered := range l.answered {
		lowest = min(lowest, answered.number)
	}
	return lowest
}

func (l *changeLog) hurry() {
	select {
	case l.due <- struct{}{}:
	default:
	}
}

// takeTurn waits until no other change to an inode is under way, and returns the function that ends the turn.
func (c *Client) takeTurn(id files.Inode) (end func()) {
	c.mu.Lock()
	t := c.changes.turns[id]
	if t == nil {
		t = new(turn)
		c.changes.turns[id] = t
	}
	t.users++
	c.mu.Unlock()
	t.Lock()
	return func() {
		t.Unlock()
		c.mu.Lock()
		defer c.mu.Unlock()
		if t.users--; t.users == 0 {
			delete(c.changes.turns, id)
		}
	}
}

// guard makes a call fail if the present session is evicted before it is answered. What a
// program asked for while it thought itself in one session must not be done in the next.
func (c *Client) guard(k *call) {
	c.mu.Lock()
	defer c.mu.Unlock()
	k.guarded, k.evictions = true, c.evictions
}

// change makes a call that changes something, and logs it. id is the inode whose bytes or attributes it changes, or zero.
func (c *Client) change(k *call, id files.Inode) (*protocol.Reply, error) {
	c.guard(k)
	c.endGatherings(k)
	then, wait := k.then, k.wait
	k.wait, k.then = nil, func(reply *protocol.Reply) {
		if then != nil {
			then(reply)
		}
		if c.logChange(k, id, reply); k.afterLog != nil {
			k.afterLog()
		}
	}
	for {
		reply, err := c.changeOnce(k, id)
		if !errors.Is(err, protocol.ErrFetching) {
			return reply, err
		}
		if wait != nil {
			// Long enough for a caller's wait to look at its signals.
			pause, cancel := context.WithTimeout(c.ctx, 250*time.Millisecond)
			err := wait(pause.Done())
			if cancel(); err != nil {
				return nil, err
			}
		}
	}
}

func (c *Client) changeOnce(k *call, id files.Inode) (*protocol.Reply, error) {
	if id != 0 {
		defer c.takeTurn(id)()
	}
	if err := c.number(k); err != nil {
		return nil, err
	}
	reply, err := c.do(k)
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		if k.evictions == c.evictions {
			delete(c.changes.underWay, k.firstNumber())
			c.changes.bytes -= k.bytes()
		}
	}
	return reply, err
}

// numbers returns how many a change takes. Its own is the last.
func (k *call) numbers() uint64 { return uint64(max(len(k.pieces), 1)) }

func (k *call) firstNumber() uint64 { return k.By.Call.Number + 1 - k.numbers() }

// bytes returns what a change takes of the log.
func (k *call) bytes() int {
	bytes := len(k.data)
	for _, piece := range k.pieces {
		bytes += len(piece)
	}
	return bytes
}

// number gives a change its number, once the log has room for it.
func (c *Client) number(k *call) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	l := &c.changes
	for l.next+k.numbers()-l.floor > files.CallWindow || l.bytes+k.bytes() > maxLogBytes {
		if l.hurry(); l.failure != nil {
			return l.failure
		}
		if !c.sleep(nil) {
			return c.failure()
		}
	}
	if k.evictions != c.evictions && !c.config.Defects.QuietEvicted {
		return errEvicted()
	}
	k.evictions = c.evictions
	if err := c.handles.checkFence(k); err != nil {
		return err
	}
	k.By.Call = &files.Call{Number: l.next + k.numbers() - 1}
	l.underWay[l.next] = struct{}{}
	l.next += k.numbers()
	if l.bytes += k.bytes(); l.bytes > maxLogBytes/2 || l.next-l.checkpointed >= checkpointCalls {
		l.hurry()
	}
	for _, id := range k.Inodes {
		if id == c.directory.Inode {
			c.directoryState = cacheState{}
		}
	}
	return nil
}

// logChange needs c.mu.
func (c *Client) logChange(k *call, id files.Inode, reply *protocol.Reply) {
	l, number := &c.changes, k.firstNumber()
	delete(l.underWay, number)
	if reply.Durable {
		l.bytes -= k.bytes()
		return
	}
	entry := &change{Request: k.Request, number: number, data: k.data, file: k.file, inode: id, at: reply.At}
	if entry.By.Call = (&files.Call{Number: number, Replay: true, Outcome: reply.Outcome}); entry.at.Name == "" {
		entry.at = c.lastSeen(id)
	}
	upload, ok := k.Args.(*protocol.Write)
	if !ok || upload.Upload == 0 {
		l.answered = append(l.answered, entry)
		return
	}
	for i, data := range k.pieces {
		piece := *entry
		piece.Args = &protocol.Write{Offset: upload.Offset + int64(i)*protocol.MaxBulkBytes, DropPrivileges: upload.DropPrivileges}
		piece.number, piece.data = number+uint64(i), data
		piece.By.Call = &files.Call{Number: piece.number, Replay: true, Outcome: reply.Outcome}
		l.answered = append(l.answered, &piece)
	}
}

// logPublication logs a flush or a close. The caller holds c.mu.
func (c *Client) logPublication(k *call) {
	id := k.file.inode
	c.changes.answered = append(c.changes.answered, &change{Request: k.Request, number: c.changes.next, file: k.file, inode: id, at: c.lastSeen(id)})
}

// keep returns a copy of written bytes, for the log.
func (c *Client) keep(data []byte) []byte {
	if len(data) < pooledBytes {
		return slices.Clone(data)
	}
	return append(c.sparePiece(), data...)
}

// sparePiece returns room for the largest write.
func (c *Client) sparePiece() []byte {
	spare, _ := c.spareWrites.Get().(*[protocol.MaxBulkBytes]byte)
	if spare == nil {
		spare = new([protocol.MaxBulkBytes]byte)
	}
	return spare[:0]
}

// keepCheckpointing empties the log twice in each period, and sooner when it fills.
func (c *Client) keepCheckpointing() {
	tag := tags(protocol.CheckpointTag, protocol.CheckpointTag+1)
	for {
		c.mu.Lock()
		interval := c.period / 2
		c.mu.Unlock()
		select {
		case <-c.ctx.Done():
			return
		case <-c.changes.due:
		case <-time.After(interval):
		}
		c.checkpoint(tag)
	}
}

func (c *Client) checkpoint(tag chan protocol.Tag) {
	l := &c.changes
	c.mu.Lock()
	args, covered := &protocol.Checkpoint{Floor: l.lowest()}, len(l.answered)
	k := &call{Request: protocol.Request{Args: args}, tags: tag, guarded: true, evictions: c.evictions}
	idle := l.settled() && args.Floor == l.floor
	l.checkpointed = l.next
	c.mu.Unlock()
	if idle {
		return
	}
	k.then = func(reply *protocol.Reply) {
		if k.evictions != c.evictions {
			return
		}
		for _, durable := range l.answered[:covered] {
			if l.bytes -= len(durable.data); cap(durable.data) == protocol.MaxBulkBytes {
				c.spareWrites.Put((*[protocol.MaxBulkBytes]byte)(durable.data[:protocol.MaxBulkBytes]))
			}
		}
		l.answered, l.floor, l.unsaved = slices.Delete(l.answered, 0, covered), args.Floor, reply.Unsaved
		select {
		case <-l.due: // those who still lack room ask again
		default:
		}
	}
	_, err := c.do(k)
	c.mu.Lock()
	defer c.mu.Unlock()
	if k.evictions == c.evictions {
		l.failure = err
	}
	c.broadcast()
}
