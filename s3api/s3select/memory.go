package s3select

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// The limits of all queries together.
const (
	// MinMemory is enough to start the costliest query.
	MinMemory = 96 << 20
	// MaxWaitingBytes is what the requests of the queries that wait for their turn may hold.
	MaxWaitingBytes = 32 << 20
)

const (
	// startBytes is what every query starts with: its buffers for input and output, and spareBytes.
	startBytes = 4 << 20
	// spareBytes is how much a query may grow before it has to ask.
	spareBytes = 1 << 20
	bzip2Bytes = 5 << 20
	// waitingBytes is what a query that waits holds besides its request.
	waitingBytes = 64 << 10
)

// Account is a request's share of the memory that all clients hold.
type Account interface {
	Reserve(bytes int64) error
}

// memory is what all queries may hold together. They start, in order of arrival, inside three fifths of
// it. The rest is for those that grow, which must not wait for each other.
type memory struct {
	limit    int64
	starting *semaphore.Weighted
	used     atomic.Int64
	waiting  atomic.Int64
}

func newMemory(limit int64) *memory {
	limit = max(limit, MinMemory)
	return &memory{limit: limit, starting: semaphore.NewWeighted(limit / 5 * 3)}
}

// share is the memory of one query.
type share struct {
	memory  *memory
	account Account // may be nil
	start   int64
	held    int64 // with start
	spare   int64
}

func (j *Job) startCost() int64 {
	cost := startBytes + sql.CompileBytes(j.Expression)
	if j.InputSerialization.CompressionType == "BZIP2" {
		cost += bzip2Bytes
	}
	return cost
}

// admit waits for a job's turn. The share must be closed.
func (m *memory) admit(ctx context.Context, j *Job) (*share, error) {
	s := &share{memory: m, account: j.Account, start: j.startCost()}
	size := waitingBytes + j.DocumentBytes
	defer m.waiting.Add(-size)
	if m.waiting.Add(size) > MaxWaitingBytes {
		return nil, fault.New(fault.SlowDown, "too many queries are waiting for their turn; send the request again")
	}
	if err := m.starting.Acquire(ctx, s.start); err != nil {
		return nil, err
	}
	if err := s.grow(s.start); err != nil {
		s.close()
		return nil, err
	}
	s.spare = spareBytes
	return s, nil
}

// grow adds to what the query holds until it ends.
func (s *share) grow(bytes int64) error {
	if s.spare -= bytes; s.spare >= 0 {
		return nil
	}
	bytes, s.spare = -s.spare, 0
	if s.held+bytes > s.memory.limit {
		return value.Errorf("OverMaxRecordSize", "the query needs more than the %d bytes of memory that all queries share", s.memory.limit)
	}
	if s.held += bytes; s.memory.used.Add(bytes) > s.memory.limit {
		return fault.New(fault.SlowDown, "other queries are using the memory that this one needs; send the request again")
	}
	if s.account == nil {
		return nil
	}
	return s.account.Reserve(bytes)
}

func (s *share) close() {
	s.memory.used.Add(-s.held)
	s.memory.starting.Release(s.start)
}
