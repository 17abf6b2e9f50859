package direct

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/s3api"
)

// receiver is the head's side of an upload.
type receiver struct {
	Head
	intake *content.Intake
	loans  map[gate.LoanID]lentSpace
}

type lentSpace struct {
	*chunks.Reservation
	plain int
}

// Receive has the node store a body in an intake.
func (h Head) Receive(ctx context.Context, in *content.Intake, u s3api.Upload) (receipt s3api.Receipt, _ error) {
	r := receiver{Head: h, intake: in, loans: map[gate.LoanID]lentSpace{}}
	defer func() {
		for id := range r.loans {
			r.recall(id)
		}
	}()
	recipe, err := in.Recipe()
	if err != nil {
		return receipt, err
	}
	for err = lost(send(h.Line, offer{Upload: &u, Recipe: recipe})); err == nil; {
		c, failed := receive[call](h.Line)
		switch {
		case failed != nil:
			return receipt, lost(failed)
		case c.Verb == verbEnd && c.Failure != nil:
			return c.Receipt, c.Failure
		case c.Verb == verbEnd && c.Receipt.Received == in.Size():
			return c.Receipt, nil
		}
		var answer reply
		receipt.Received = c.Done
		if answer, err = r.serve(ctx, c); err == nil {
			err = lost(send(h.Line, answer))
		}
	}
	return receipt, err
}

func (r *receiver) serve(ctx context.Context, c call) (reply, error) {
	_, lent := r.loans[c.Loan]
	switch length := c.Range.To - c.Range.From; {
	case c.Verb == verbLend && len(r.loans) < maxOpenLoans:
		return r.lend(c.Outline)
	case c.Verb == verbWritten && lent && c.Range.From == r.intake.Size():
		return reply{}, r.written(c)
	case c.Verb == verbRelay && (lent || c.Loan == 0) && c.Range.From == r.intake.Size() && length > 0 && length <= maxRelayBytes:
		return reply{}, r.relay(ctx, c, length)
	}
	return reply{}, unexpected(c)
}

func (r *receiver) lend(outline chunks.Outline) (answer reply, err error) {
	if answer.Recipe, err = r.intake.Recipe(); err != nil {
		return answer, err
	}
	space, err := r.intake.Reserve(outline)
	if err != nil {
		return answer, err
	}
	lent := false
	if !slices.Contains(space.Devices, nil) {
		answer.Loan, lent = r.Lender.Lend(space.Devices)
	}
	if !lent {
		space.Cancel()
		return answer, nil
	}
	r.loans[answer.Loan.ID], answer.Chunk = lentSpace{space, outline.Plain}, space.Chunk().Export()
	return answer, nil
}

func (r *receiver) written(c call) error {
	space := r.loans[c.Loan]
	pending, err := space.Written(c.Sums)
	if err != nil {
		return err
	}
	delete(r.loans, c.Loan)
	r.Lender.Settle(c.Loan)
	return r.intake.Add(pending, space.plain)
}

func (r *receiver) recall(id gate.LoanID) {
	r.Lender.Recall(id, r.loans[id].Cancel)
	delete(r.loans, id)
}

func (r *receiver) relay(ctx context.Context, c call, length int64) error {
	if c.Loan != 0 {
		for _, f := range c.Faults {
			r.loans[c.Loan].Fault(f.Shard, errors.New(f.Cause))
		}
		r.recall(c.Loan)
	}
	plain := &lineReader{LimitedReader: io.LimitedReader{R: r.Line, N: length}}
	err := r.intake.Relay(ctx, plain, length)
	// The node listens for the outcome only once it has sent them all.
	_, failed := io.Copy(io.Discard, plain)
	return cmp.Or(err, failed)
}
