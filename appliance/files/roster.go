package files

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const sessionFormat = 1

// sessionRecord is a record of the sessions table.
type sessionRecord struct {
	Client
	// generation is that of the last service in which it had nothing left to replay.
	generation uint64
	// floor is the lowest number that a call may have.
	floor uint64
	// inodes start the runs of numbers that its new inodes take: one for the
	// CallWindow calls around floor, and one for the next.
	inodes  [2]Inode
	locking bool // it has taken a lock
}

func (id SessionID) key() []byte { return table.Sessions.Key(uint64(id)) }

func (r *sessionRecord) encode() []byte {
	b, scope := []byte{sessionFormat}, r.Scope
	for _, text := range []string{r.Holder, r.Name, string(scope.Tenant), scope.Bucket} {
		b = wire.AppendBytes(b, text)
	}
	for _, number := range []uint64{
		uint64(scope.UID), uint64(scope.GID), uint64(scope.FileMode), uint64(scope.DirMode),
		uint64(r.Lease), r.generation, r.floor, uint64(r.inodes[0]), uint64(r.inodes[1]),
	} {
		b = wire.AppendUint(b, number)
	}
	return wire.AppendBool(wire.AppendBool(b, scope.ReadOnly), r.locking)
}

func decodeSession(raw []byte) (s sessionRecord, _ error) {
	r := wire.NewReader(raw)
	if r.Byte() != sessionFormat {
		r.Fail()
	}
	s.Holder, s.Name = r.Text(), r.Text()
	s.Scope = Scope{
		Tenant: record.TenantID(r.Text()), Bucket: r.Text(),
		UID: uint32(r.Uint()), GID: uint32(r.Uint()), FileMode: uint32(r.Uint()), DirMode: uint32(r.Uint()),
	}
	s.Lease, s.generation, s.floor, s.inodes = time.Duration(r.Uint()), r.Uint(), r.Uint(), [2]Inode{Inode(r.Uint()), Inode(r.Uint())}
	s.Scope.ReadOnly, s.locking = r.Bool(), r.Bool()
	return s, fault.Wrap(fault.Damaged, "the record of a mount's session is damaged", r.End())
}

// restoreSessions notes every recorded session as absent. It ends those that can't return.
func (s *Service) restoreSessions() error {
	s.recovery.begin(s.store.NewID())
	var lost []SessionID
	err := s.store.View(func(tx *store.Tx) error {
		cursor := tx.Scan(table.Sessions.Key(), table.End(table.Sessions.Key()))
		defer cursor.Close()
		for cursor.Next() {
			id := SessionID(binary.BigEndian.Uint64(cursor.Key()[1:]))
			stored, damage := decodeSession(cursor.Value())
			if damage != nil || !s.config.Remote {
				lost = append(lost, id)
				continue
			}
			r := s.newRemote(id, stored)
			r.recorded = true
			receipts, err := r.readReceipts(tx)
			if err != nil {
				return err
			}
			for _, receipt := range receipts {
				r.begun.set(receipt.Call, true)
			}
			s.recovery.expect(r, stored.locking)
		}
		return cursor.Err()
	})
	for _, id := range lost {
		failure := s.store.UpdateNoWait(func(tx *store.Tx) error {
			tx.Delete(id.key())
			return deleteReceipts(tx, id, 0, 1<<63)
		})
		s.config.Log.Warn("the session of a mount on another machine was ended", "session", fmt.Sprintf("%x", id), "error", failure)
	}
	return err
}

// Recorded reports whether the next service would know the session.
func (r *Remote) Recorded() bool {
	r.state.Lock()
	defer r.state.Unlock()
	return r.recorded
}

// Record stores the session, unless it is stored already. A pool that can't be written can be
// mounted without that, but then nothing may be cached.
func (r *Remote) Record() error {
	if r.Recorded() {
		return nil
	}
	return r.rewrite(func(*store.Tx, *sessionRecord) error { return nil })
}

// Probe returns nil if the store can still make a change durable.
func (r *Remote) Probe() error {
	return r.rewrite(func(*store.Tx, *sessionRecord) error { return nil })
}

func (r *Remote) stored() sessionRecord {
	r.state.Lock()
	defer r.state.Unlock()
	return r.record
}

func (r *Remote) recordLocking() error {
	if r.stored().locking {
		return nil
	}
	return r.rewrite(func(_ *store.Tx, next *sessionRecord) error {
		next.locking = true
		return nil
	})
}

// Resumed says that the mount has replayed its changes, reopened its files and reclaimed its locks.
func (r *Remote) Resumed() error {
	if !r.Replaying() {
		return nil
	}
	err := r.rewrite(func(_ *store.Tx, next *sessionRecord) error {
		next.generation, next.locking = r.recovery.generation, r.HeldLocks() > 0
		return nil
	})
	if fault.CodeOf(err) == fault.ReadOnly { // nobody can have overtaken it either
		err = nil
	}
	if err == nil {
		r.recovery.settle(r)
	}
	return err
}

// raiseFloor drops the receipts that are no longer needed, and makes room for as many new calls.
func (r *Remote) raiseFloor(floor uint64) error {
	return r.rewrite(func(tx *store.Tx, next *sessionRecord) error {
		old := next.floor
		if floor < old || floor > old+CallWindow {
			return fault.New(fault.InvalidArgument, "the checkpoint lies outside the session's calls")
		}
		if next.floor = floor; floor/CallWindow > old/CallWindow {
			next.inodes = [2]Inode{next.inodes[1], Inode(r.store.NewIDs(CallWindow))}
		}
		tx.OnApplied(func() { r.floor.Store(floor) })
		return deleteReceipts(tx, r.ID, old, floor)
	})
}

// rewrite changes the session's record, and waits until that and all earlier transactions are durable.
func (r *Remote) rewrite(change func(*store.Tx, *sessionRecord) error) error {
	r.recording.Lock()
	defer r.recording.Unlock()
	if r.ended.Load() {
		return fault.New(fault.Unavailable, "the mount's session has ended")
	}
	next := r.stored()
	err := r.store.Update(func(tx *store.Tx) error {
		tx.Freeing() // a full pool must be mounted to be emptied
		if err := change(tx, &next); err != nil {
			return err
		}
		tx.Put(r.ID.key(), next.encode())
		return nil
	})
	if err != nil {
		return err
	}
	r.state.Lock()
	defer r.state.Unlock()
	for number := r.record.floor; number < next.floor; number++ {
		r.begun.set(number, false)
	}
	r.record, r.recorded = next, true
	return nil
}
