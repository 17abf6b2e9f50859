package direct

import (
	"context"
	"errors"
	"slices"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/s3api"
)

var errClientGone = errors.New("the client has stopped taking the answer")

// sender is the head's side of a download.
type sender struct {
	Head
	outlet  *content.Outlet
	answer  s3api.Answer
	whole   span
	planned int64
	loans   []lentChunk // in the content's order
}

type lentChunk struct {
	id      gate.LoanID
	end     int64 // of its slice
	release func()
}

// Send has the node send an outlet's range.
func (h Head) Send(ctx context.Context, out *content.Outlet, answer s3api.Answer) (d s3api.Delivery, _ error) {
	s := sender{Head: h, outlet: out, answer: answer, whole: span{out.Offset, out.Offset + out.Length}, planned: out.Offset}
	defer func() {
		for _, l := range s.loans {
			h.Lender.Recall(l.id, l.release)
		}
	}()
	first, err := s.plan(ctx)
	if err != nil {
		return d, err
	}
	for failed := send(h.Line, offer{Range: s.whole, Plan: first}); ; {
		var c call
		if failed == nil {
			c, failed = s.awaitCall()
		}
		if d.Gone = failed != nil; d.Gone {
			return d, lost(failed)
		}
		if d.Sent = c.Done; c.Verb == verbEnd {
			s.settle(s.whole.To)
			if d.Gone = c.Done != out.Length; d.Gone {
				return d, errClientGone
			}
			return d, nil
		}
		s.settle(s.whole.From + c.Done)
		if failed, err = s.serve(ctx, c); err != nil && failed == nil {
			return d, err
		}
	}
}

func (s *sender) awaitCall() (call, error) {
	if err := s.answer.AwaitRoom(); err != nil {
		return call{}, err
	}
	return receive[call](s.Line)
}

// serve answers a call. It returns the line's failure, and the download's.
func (s *sender) serve(ctx context.Context, c call) (failed, err error) {
	var answer reply
	switch r := c.Range; {
	case c.Verb == verbBegin:
		s.answer.Begin()
	case c.Verb == verbPlan:
		answer.Plan, err = s.plan(ctx)
	case c.Verb == verbRelay && r.From >= s.whole.From && r.From < r.To && r.To <= s.whole.To && r.To-r.From <= maxRelayBytes:
		return s.relay(ctx, c)
	default:
		err = unexpected(c)
	}
	if err != nil {
		return nil, err
	}
	return send(s.Line, answer), nil
}

// plan lends the next slices. If it meets damage it lends no more, and leaves that to the relay which needs those bytes.
func (s *sender) plan(ctx context.Context) (p plan, err error) {
	to := min(s.planned+planBytes, s.whole.To)
	p.End, err = s.outlet.Slices(ctx, s.planned, to, func(slice content.Slice, chunk *chunks.Retained) bool {
		loan, lent := gate.Loan{}, len(s.loans) < maxOpenLoans
		if lent {
			loan, lent = s.Lender.Lend(chunk.Devices)
		}
		if !lent {
			chunk.Release()
			return false
		}
		s.loans = append(s.loans, lentChunk{loan.ID, slice.Offset + slice.Length, chunk.Release})
		p.Slices = append(p.Slices, lentSlice{slice, loan})
		return len(p.Slices) < planSlices
	})
	s.planned = p.End
	if err != nil {
		return p, ctx.Err()
	}
	return p, nil
}

// settle ends the loans of the slices up to an offset. A late read of one harms nobody, as the node has no use for its bytes.
func (s *sender) settle(offset int64) {
	s.loans = slices.DeleteFunc(s.loans, func(l lentChunk) bool {
		if l.end <= offset {
			s.Lender.Settle(l.id)
			l.release()
		}
		return l.end <= offset
	})
}

// relay never waits for the client, since the node has room for all that it asks for.
func (s *sender) relay(ctx context.Context, c call) (failed, err error) {
	if c.Damaged {
		if err := s.outlet.Suspect(c.Range.From); err != nil {
			return nil, err
		}
	}
	if failed := send(s.Line, reply{}); failed != nil {
		return failed, nil
	}
	line := &lineWriter{line: s.Line}
	err = s.outlet.Send(ctx, line, c.Range.From, c.Range.To-c.Range.From)
	return line.err, err
}
