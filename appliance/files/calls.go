package files

import (
	"encoding/binary"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	// FirstCall is the number of a session's first change.
	FirstCall = 1
	// CallWindow is how many numbers a session may use from its last checkpoint's floor on.
	CallWindow = 8192

	severalSessions = ^uint64(0)
)

// Outcome is what the first run of a change settled, and what its replay must keep.
type Outcome struct {
	Time record.Time
	// Moved is the inode that it renamed, and Removed the one whose name it removed or took.
	Moved, Removed Inode
	// Appended is where a write with O_APPEND went.
	Appended Optional[int64]
}

// Call is one change by a mount on another machine.
type Call struct {
	Number uint64
	Replay bool
	Outcome
	inode Inode // of what it creates
	made  bool  // its transaction has been applied, even if that then failed to become durable
}

// Inode returns the inode of what the call creates, unless that is a bucket.
func (c *Call) Inode() Inode { return c.inode }

// Receipt says that a change is in the store.
type Receipt struct {
	Call  uint64
	Inode Inode // what it concerned
	// Covers says that the same holds for the session's earlier changes to that inode's bytes and attributes.
	Covers bool
}

// callSet has a bit for each number in a session's window.
type callSet [CallWindow / 64]uint64

func (set *callSet) has(number uint64) bool { return set[number%CallWindow/64]&(1<<(number%64)) != 0 }

func (set *callSet) set(number uint64, on bool) {
	if word, bit := &set[number%CallWindow/64], uint64(1)<<(number%64); on {
		*word |= bit
	} else {
		*word &^= bit
	}
}

// Begin admits a change, or reports that it has been made already. Each number is used once at most,
// which is also what keeps new inodes apart. Unless the change succeeds, Abort must follow.
func (r *Remote) Begin(c *Call) (repeated bool, _ error) {
	if err := r.Record(); err != nil {
		return false, err
	}
	if c.Replay && !r.Replaying() {
		return false, fault.New(fault.InvalidArgument, "the session has nothing to replay")
	}
	r.state.Lock()
	defer r.state.Unlock()
	floor := r.record.floor
	if c.Number-floor >= CallWindow {
		return false, fault.New(fault.InvalidArgument, "the call's number lies outside the session's window")
	}
	c.inode = r.record.inodes[c.Number/CallWindow-floor/CallWindow] + Inode(c.Number%CallWindow)
	if !c.Replay {
		c.Outcome = Outcome{Time: r.now()}
	}
	// A failed creation's node lasts while other calls hold it, and must not come to stand for something else.
	if repeated = r.begun.has(c.Number); !repeated && r.find(c.inode) != nil {
		return false, fault.New(fault.InvalidArgument, "the call's number is still in use")
	}
	r.begun.set(c.Number, true)
	return repeated, nil
}

// Abort lets a change that has failed be tried again.
func (r *Remote) Abort(c *Call) {
	r.state.Lock()
	defer r.state.Unlock()
	if c.Number >= r.record.floor && !c.made {
		r.begun.set(c.Number, false)
	}
}

func (s *Service) timeOf(by Caller) record.Time {
	if by.Call != nil {
		return by.Call.Time
	}
	return s.now()
}

func (s *Service) newInode(by Caller) Inode {
	if by.Call != nil {
		return by.Call.inode
	}
	return Inode(s.store.NewID())
}

// concern notes which inodes a call moves and removes, and writes its receipt. A replay fails
// unless it finds the same ones, and nobody else has since changed the one that it removes.
func (s *Session) concern(tx *store.Tx, c *Call, moved, removed Inode) error {
	if c == nil {
		return nil
	}
	s.putReceipt(tx, c, moved, false)
	switch {
	case !c.Replay:
		c.Moved, c.Removed = moved, removed
	case c.Moved != moved || c.Removed != removed:
		return errOvertaken()
	case removed != 0:
		return s.remote.checkNotOvertaken(tx, removed)
	}
	return nil
}

func receiptKey(session SessionID, call uint64) []byte {
	return table.Receipts.Key(uint64(session), call)
}

func (s *Session) putReceipt(tx *store.Tx, c *Call, id Inode, covers bool) {
	if c != nil {
		s.remote.writeReceipt(tx, Receipt{c.Number, id, covers})
		tx.OnApplied(func() { c.made = true })
	}
}

func (r *Remote) writeReceipt(tx *store.Tx, receipt Receipt) {
	if receipt.Call >= r.floor.Load() && !r.ended.Load() {
		tx.Adopt(receiptKey(r.ID, receipt.Call), wire.AppendBool(wire.AppendUint(nil, uint64(receipt.Inode)), receipt.Covers))
	}
}

// Receipts returns those that the store has of the session's changes.
func (r *Remote) Receipts() (receipts []Receipt, err error) {
	err = r.store.View(func(tx *store.Tx) error {
		receipts, err = r.readReceipts(tx)
		return err
	})
	return receipts, err
}

func (r *Remote) readReceipts(tx *store.Tx) (receipts []Receipt, _ error) {
	floor := r.floor.Load()
	cursor := tx.Scan(receiptKey(r.ID, floor), receiptKey(r.ID, floor+CallWindow))
	defer cursor.Close()
	for cursor.Next() {
		// That the key exists is what keeps the change from being made twice, whatever its value.
		value := wire.NewReader(cursor.Value())
		receipts = append(receipts, Receipt{binary.BigEndian.Uint64(cursor.Key()[9:]), Inode(value.Uint()), value.Bool()})
	}
	return receipts, cursor.Err()
}

func deleteReceipts(tx *store.Tx, session SessionID, from, to uint64) error {
	var keys [][]byte
	cursor := tx.Scan(receiptKey(session, from), receiptKey(session, to))
	for cursor.Next() {
		keys = append(keys, slices.Clone(cursor.Key()))
	}
	err := cursor.Err()
	cursor.Close()
	for _, key := range keys {
		tx.Delete(key)
	}
	return err
}

// changer is a session whose changes to an open file are not known to be durable.
type changer struct {
	session *Session
	changes uint64 // the file's, after its last one
	call    uint64 // the number of its last one, or zero
}

// noteChanger follows each change to an open file. The caller holds n.mu.
func (s *Session) noteChanger(n *node, c *Call) {
	f := n.file
	i := slices.IndexFunc(f.changers, func(known changer) bool { return known.session == s })
	if i < 0 {
		f.mergeEndedChangers()
		i, f.changers = len(f.changers), append(f.changers, changer{session: s})
		if !n.changedBy.CompareAndSwap(0, s.id) && n.changedBy.Load() != s.id {
			n.changedBy.Store(severalSessions)
		}
	}
	if f.changers[i].changes = f.changes; c != nil && c.Number != 0 {
		f.changers[i].call = c.Number
	}
}

// mergeEndedChangers keeps only the latest of those whose sessions have ended, which stands for the rest.
func (f *file) mergeEndedChangers() {
	ended := func(c changer) bool { return c.session.remote != nil && c.session.remote.ended.Load() }
	var latest uint64
	for _, c := range f.changers {
		if ended(c) {
			latest = max(latest, c.changes)
		}
	}
	f.changers = slices.DeleteFunc(f.changers, func(c changer) bool { return c.changes < latest && ended(c) })
}

// putReceipts is part of each transaction that stores a file. The caller holds the node's lock.
func (f *file) putReceipts(tx *store.Tx, id Inode) {
	for _, c := range f.changers {
		if c.call != 0 && c.changes > f.saved {
			c.session.remote.writeReceipt(tx, Receipt{c.call, id, true})
		}
	}
}
