package host

import (
	"context"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/disk/buffer"
)

const (
	// sessionBytes is about the most that one session can hold outside the shared limits: its locks, and its small calls.
	sessionBytes       = 8 << 20
	minSessions        = 64
	maxSessions        = 4096
	maxSessionsPerPeer = 32

	lockWaitBytes = 128 << 10
	// Every session may have this many open files and waits for a lock, whatever the others have.
	assuredOpenFiles = 64
	assuredLockWaits = 4

	// smallBytes is the largest frame that takes no share of the buffers.
	smallBytes     = 32 << 10
	minBufferBytes = 64 << 20
	// peerShares is how many peers it takes to use up the buffers.
	peerShares = 8
)

// limits bound what all sessions hold together.
type limits struct {
	sessions, inodes, unsaved int
	excess                    int64 // of the open files
	openFiles, lockWaits      allowance

	buffers   *buffer.Pool
	peerBytes int64
	small     sync.Pool
}

func newLimits(memory int64) *limits {
	bufferBytes := max(memory/8, minBufferBytes)
	l := &limits{
		sessions: int(min(max(memory/sessionBytes, minSessions), maxSessions)),
		// The kernels are asked to let go at half of this.
		inodes:  int(max(memory, minBufferBytes) / 2 / files.InodeBytes),
		unsaved: int(memory / 4 / files.UnsavedFileBytes), excess: memory / 8,
		buffers: buffer.NewPool(bufferBytes), peerBytes: bufferBytes / peerShares,
	}
	l.openFiles.limit, l.openFiles.assured = memory/files.OpenFileBytes, assuredOpenFiles
	l.lockWaits.limit, l.lockWaits.assured = memory/lockWaitBytes, assuredLockWaits
	l.small.New = func() any { return new([smallBytes]byte) }
	return l
}

// allowance counts one kind of thing over all sessions.
type allowance struct {
	limit   int64
	assured int
	used    atomic.Int64
}

// take counts one more for a session that has some already, unless that is too many.
// Its peer, whose count is own, leaves the others as many as it has itself.
func (a *allowance) take(own *atomic.Int64, has int) bool {
	if a.used.Add(1)+own.Add(1) <= a.limit || has < a.assured {
		return true
	}
	a.giveBack(own)
	return false
}

func (a *allowance) giveBack(own *atomic.Int64) {
	a.used.Add(-1)
	own.Add(-1)
}

// memory is room for one frame. It isn't zeroed.
type memory struct {
	bytes []byte
	small *[smallBytes]byte
	large *buffer.Buffer
}

// lend waits until a peer's share and the buffers have room.
func (l *limits) lend(ctx context.Context, share *semaphore.Weighted, size int) (memory, error) {
	if size <= smallBytes {
		small, _ := l.small.Get().(*[smallBytes]byte)
		return memory{bytes: small[:size], small: small}, nil
	}
	if err := share.Acquire(ctx, int64(buffer.Cost(size))); err != nil {
		return memory{}, err
	}
	large, err := l.buffers.Get(ctx, size)
	if err != nil {
		share.Release(int64(buffer.Cost(size)))
		return memory{}, err
	}
	return memory{bytes: large.Bytes(), large: large}, nil
}

func (l *limits) takeBack(share *semaphore.Weighted, m memory) {
	if m.small != nil {
		l.small.Put(m.small)
	} else if m.large != nil {
		m.large.Release()
		share.Release(int64(buffer.Cost(len(m.bytes))))
	}
}
