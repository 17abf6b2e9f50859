// Package md5lanes takes the MD5 of several streams at once.
//
// Each step of MD5 waits for the one before, so one stream can't use a wide
// processor, but eight or sixteen side by side cost little more than two do one by one.
// No goroutine is set aside: whoever finds others waiting works for them all.
package md5lanes

import (
	"crypto/md5"
	"encoding"
	"encoding/binary"
	"hash"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	lanes = 16
	// fewestLanes is how many streams it takes for the vector code to be quicker than crypto/md5.
	fewestLanes = 2
	// shortest is the smallest write for which it pays to wait for other streams.
	shortest = 16 << 10
	// turnBytes is how much of each stream is hashed before newcomers may join.
	turnBytes = 32 << 10

	// crypto/md5 saves its state as four bytes that name it, the four words, a partial block and the length.
	wordsAt  = 4
	lengthAt = wordsAt + md5.Size + md5.BlockSize
)

// Group is the streams that may share the work. The zero value is ready.
type Group struct {
	open   atomic.Int32
	opened atomic.Uint32

	forming    sync.Once
	processors int
	teams      []team // one for every two processors, since each keeps only one busy
}

type team struct {
	mu      sync.Mutex
	waiting []*Stream
	working bool
}

type scalarHash interface {
	hash.Hash
	encoding.BinaryAppender
	encoding.BinaryUnmarshaler
}

// Stream is a hash.Hash that belongs to one goroutine.
type Stream struct {
	scalarHash
	group *Group
	team  *team
	saved []byte

	// While it waits, these are the worker's.
	words [4]uint32
	rest  []byte
	turn  chan bool // receives whether rest is done; if not, its owner is the next worker
}

// New returns the MD5 of a new stream, which must be closed.
func (g *Group) New() *Stream {
	g.forming.Do(func() {
		g.processors = max(runtime.GOMAXPROCS(0), fewestLanes)
		g.teams = make([]team, g.processors/2)
	})
	g.open.Add(1)
	h, _ := md5.New().(scalarHash)
	return &Stream{scalarHash: h, group: g, team: &g.teams[g.opened.Add(1)%uint32(len(g.teams))]}
}

// Close says that no more will be written.
func (s *Stream) Close() { s.group.open.Add(-1) }

func (s *Stream) Write(p []byte) (int, error) {
	// A stream that has a processor to itself is quicker alone.
	if len(p) < shortest || width() == 0 || int(s.group.open.Load()) <= s.group.processors {
		return s.scalarHash.Write(p)
	}
	s.saved, _ = s.AppendBinary(s.saved[:0]) // none of the calls on crypto/md5 can fail
	head := int(-binary.BigEndian.Uint64(s.saved[lengthAt:]) % md5.BlockSize)
	_, _ = s.scalarHash.Write(p[:head])
	s.saved, _ = s.AppendBinary(s.saved[:0])
	for i := range s.words {
		s.words[i] = binary.BigEndian.Uint32(s.saved[wordsAt+4*i:])
	}
	whole := (len(p) - head) &^ (md5.BlockSize - 1)
	s.rest = p[head : head+whole]
	s.team.share(s)

	done := whole - len(s.rest)
	for i, word := range s.words {
		binary.BigEndian.PutUint32(s.saved[wordsAt+4*i:], word)
	}
	binary.BigEndian.PutUint64(s.saved[lengthAt:], binary.BigEndian.Uint64(s.saved[lengthAt:])+uint64(done))
	s.rest = nil
	if err := s.UnmarshalBinary(s.saved); err != nil {
		return 0, err
	}
	_, _ = s.scalarHash.Write(p[head+done:])
	return len(p), nil
}

// share hashes s.rest together with other streams, for as long as there are any.
func (t *team) share(s *Stream) {
	if s.turn == nil {
		s.turn = make(chan bool, 1)
	}
	t.mu.Lock()
	t.waiting = append(t.waiting, s)
	follows := t.working
	t.working = true
	t.mu.Unlock()
	if follows && <-s.turn {
		return
	}
	runtime.Gosched() // streams that are ready to run get to join
	t.work(s)
}

// work takes turns until own, the first that waits, is done or alone, and then passes the work on.
func (t *team) work(own *Stream) {
	var batch [lanes]*Stream
	t.mu.Lock()
	defer t.mu.Unlock()
	for len(own.rest) > 0 && len(t.waiting) >= fewestLanes {
		n := copy(batch[:width()], t.waiting)
		t.mu.Unlock()
		advance(batch[:n])
		t.mu.Lock()
		t.waiting = slices.DeleteFunc(t.waiting, func(s *Stream) bool {
			done := s != own && len(s.rest) == 0
			if done {
				s.turn <- true
			}
			return done
		})
	}
	t.waiting = slices.Delete(t.waiting, 0, 1)
	if t.working = len(t.waiting) > 0; t.working {
		t.waiting[0].turn <- false
	}
}

// advance hashes the same number of blocks of each stream.
func advance(streams []*Stream) {
	var words [4][lanes]uint32
	var data [lanes]*byte
	n := turnBytes
	for lane := range data {
		s := streams[min(lane, len(streams)-1)] // spare lanes repeat the last
		data[lane], n = &s.rest[0], min(n, len(s.rest))
		for i, word := range s.words {
			words[i][lane] = word
		}
	}
	blocks(&words, &data, n)
	for lane, s := range streams {
		for i := range s.words {
			s.words[i] = words[i][lane]
		}
		s.rest = s.rest[n:]
	}
}
