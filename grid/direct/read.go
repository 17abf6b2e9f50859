package direct

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"sync"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/grid/gate"
)

// LentRead is the head's record of one read that a node's mount makes itself. It ends with Settle or with Recall.
type LentRead struct {
	// Plan is what [Node.Read] takes.
	Plan string

	lender Lender
	lent   *content.Lent
	loans  []gate.LoanID
}

// LendRead takes over some slices, and lends them. It returns nil if there are too many loans.
func LendRead(lender Lender, lent *content.Lent) *LentRead {
	r := &LentRead{lender: lender, lent: lent}
	var p plan
	for i, slice := range lent.Slices {
		loan, ok := lender.Lend(lent.Chunks[i].Devices)
		if !ok {
			break
		}
		r.loans, p.Slices, p.End = append(r.loans, loan.ID), append(p.Slices, lentSlice{slice, loan}), slice.Offset+slice.Length
	}
	text, err := json.Marshal(p)
	if err != nil || len(p.Slices) < len(lent.Slices) {
		r.Settle(false)
		return nil
	}
	r.Plan = string(text)
	return r
}

// Settle ends a read of which the node will make no further use. If it has found damage, that is healed.
func (r *LentRead) Settle(damaged bool) {
	if damaged {
		r.lent.Suspect()
	}
	for _, id := range r.loans {
		r.lender.Settle(id)
	}
	r.lent.Release()
}

// Recall ends a read without the node.
func (r *LentRead) Recall() {
	for i, id := range r.loans {
		r.lender.Recall(id, r.lent.Chunks[i].Release)
	}
}

// Remote reports whether another node is the head, so that direct transfers are of use.
func (n *Node) Remote() bool { return n != nil && !n.isHead() }

// Read carries out a plan for the bytes from an offset on, and returns how many of dst it has filled. If that is none, the
// head must read them, and must be told whether there is damage.
func (n *Node) Read(ctx context.Context, encoded string, offset int64, dst []byte) (filled int, damaged bool) {
	var p plan
	if json.Unmarshal([]byte(encoded), &p) != nil || p.End <= offset || p.End-offset > int64(len(dst)) {
		return 0, false
	}
	d := &downloader{transfer: &transfer{Node: n, memory: n.enter(), ctx: ctx}}
	defer n.leave()
	steps := make([]step, len(p.Slices))
	var loading sync.WaitGroup
	at := offset
	for i, slice := range p.Slices {
		if slice.Offset != at || slice.Length <= 0 || slice.Length > p.End-at {
			break
		}
		into := dst[at-offset:][:slice.Length]
		loading.Go(func() { d.readSlice(&steps[i], slice, into) })
		at += slice.Length
	}
	loading.Wait()
	whole := at == p.End
	for _, s := range steps {
		whole, damaged = whole && s.err == nil, damaged || s.damaged
	}
	if !whole {
		n.relayed.Add(p.End - offset)
		return 0, damaged
	}
	n.downloaded.Add(p.End - offset)
	return int(p.End - offset), false
}

var errNoMemory = errors.New("the node has no memory for the read")

// readSlice fills dst, which is as long as the slice, and leaves the outcome in s.
func (d *downloader) readSlice(s *step, slice lentSlice, dst []byte) {
	w := filler{dst}
	for s.err == nil && len(w.rest) > 0 {
		if s.fetch, s.err = d.memory.agent.NewFetch(d.ctx, slice.Slice, slice.Offset+slice.Length-int64(len(w.rest))); s.fetch == nil {
			s.err = errors.Join(s.err, errNoMemory)
			return
		}
		if d.load(s, slice.Loan); s.err == nil {
			s.err = s.fetch.Send(&w)
		}
		s.fetch.Release()
	}
}

// filler writes into a slice.
type filler struct{ rest []byte }

func (f *filler) Write(p []byte) (int, error) {
	n := copy(f.rest, p)
	if f.rest = f.rest[n:]; n < len(p) {
		return n, io.ErrShortWrite
	}
	return n, nil
}
