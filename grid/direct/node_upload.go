package direct

import (
	"cmp"
	"context"
	"hash"
	"io"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/s3api"
	"github.com/basaltstore/basalt/s3api/s3err"
)

// uploader writes a body's runs side by side, and reports them in order.
type uploader struct {
	*transfer
	recipe   atomic.Pointer[content.Recipe]
	turns    chan struct{} // has a token for each run on its way
	reported chan struct{} // closed when the latest run has been
}

func (t *transfer) upload(o offer) error {
	u := &uploader{transfer: t, turns: make(chan struct{}, content.GridDepth), reported: make(chan struct{})}
	u.recipe.Store(&o.Recipe)
	close(u.reported)
	interrupted := make(chan struct{})
	stop := context.AfterFunc(t.ctx, func() {
		defer close(interrupted)
		t.client.Interrupt()
	})
	receipt, err := u.readBody(o.Upload)
	if !stop() {
		<-interrupted
	}
	if err != nil {
		t.cancel()
	}
	<-u.reported
	end := call{Verb: verbEnd, Receipt: receipt}
	if err = cmp.Or(err, t.ctx.Err()); err != nil {
		end.Failure = s3err.From(err)
	}
	_, err = t.ask(end, nil, nil)
	return err
}

func (u *uploader) readBody(body *s3api.Upload) (s3api.Receipt, error) {
	cut := func(plain io.Reader, hashes []hash.Hash) error {
		return u.memory.agent.Cut(u.ctx, plain, body.Size, hashes, u.take)
	}
	if !u.client.plain {
		return body.Read(u.client.Body, &u.digests, cut)
	}
	err := cut(u.client.Body, u.client.hashes)
	return s3api.Receipt{Received: u.done.Load()}, err
}

// take starts a run on its way. One without a lease is stored before the next is read.
func (u *uploader) take(run *content.Run) error {
	length := int64(len(run.Bytes()))
	end := u.done.Add(length)
	previous, reported, leased := u.reported, make(chan struct{}), run.Leased()
	u.reported = reported
	u.turns <- struct{}{}
	go func() {
		defer close(reported)
		defer func() { <-u.turns }()
		defer run.Release()
		c := u.write(run)
		c.Range = span{end - length, end}
		if <-previous; u.ctx.Err() == nil {
			u.report(c, run.Bytes())
		}
	}()
	if !leased {
		<-reported
	}
	return u.ctx.Err()
}

// write tries to put a run on the drives, and returns the call that reports the outcome.
func (u *uploader) write(run *content.Run) call {
	c := call{Verb: verbRelay}
	if len(run.Bytes()) < content.MinDirect {
		return c // the head writes small stripes together
	}
	err := run.Encode(u.ctx, *u.recipe.Load(), func(data chunks.Data) error { return u.writeChunk(data, &c) })
	if err == nil && c.Sums != nil {
		c.Verb = verbWritten
	}
	return c
}

// writeChunk notes in c the loan that it gets, and the checksums of the shards or the drives that have failed.
func (u *uploader) writeChunk(data chunks.Data, c *call) error {
	outline, err := data.Outline()
	if err != nil {
		return err
	}
	lent, err := u.ask(call{Verb: verbLend, Outline: outline}, nil, nil)
	if err != nil {
		return err
	}
	u.recipe.Store(&lent.Recipe)
	if c.Loan = lent.Loan.ID; c.Loan == 0 {
		return nil
	}
	chunk, err := chunks.Import(lent.Chunk)
	if err != nil {
		return err
	}
	s := chunk.Stripe()
	if len(u.sources(lent.Loan, 0)) != len(s.Shards) {
		return nil
	}
	c.Sums, err = u.memory.stripes.Write(u.ctx, s, data.Buffer, u.carry(lent.Loan, func(shard int, err error) {
		if u.isDrives(err) && len(c.Faults) < len(s.Shards) {
			c.Faults = append(c.Faults, driveFault{shard, err.Error()})
		}
	}))
	return err
}

// report leaves a failure to the transfer, which that ends.
func (u *uploader) report(c call, plain []byte) {
	count := &u.relayed
	if c.Verb == verbWritten {
		count, plain = &u.uploaded, nil
	}
	if _, err := u.ask(c, plain, nil); err == nil {
		count.Add(c.Range.To - c.Range.From)
	}
}
