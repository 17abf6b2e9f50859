package direct

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/stripe"
	"github.com/basaltstore/basalt/grid/gate"
)

// downloader reads ahead of its client, and sends in order.
type downloader struct {
	*transfer
	whole   span
	plan    plan  // without the slices that end before queued
	queued  int64 // what lies before it has been sent, or is in the queue
	queue   []*step
	begun   bool
	stopped error // why the client takes no more
}

// step is a part of a download: a fetch, or else a relay.
type step struct {
	span
	fetch  *content.Fetch
	loaded chan struct{} // closed when the two below are set
	err    error
	// damaged says that a frame or a drive has failed, and that the chunk needs healing.
	damaged bool
}

func (t *transfer) download(o offer) error {
	d := &downloader{transfer: t, whole: o.Range, plan: o.Plan, queued: o.Range.From}
	err := d.run()
	t.cancel()
	for _, s := range d.queue {
		s.release()
	}
	if err == nil || d.stopped != nil {
		_, err = t.ask(call{Verb: verbEnd}, nil, nil)
	}
	return err
}

func (s *step) release() {
	if s.fetch != nil {
		<-s.loaded
		s.fetch.Release()
	}
}

func (d *downloader) run() error {
	for d.queued < d.whole.To || len(d.queue) > 0 {
		if err := d.readAhead(); err != nil {
			return err
		}
		if err := d.send(d.queue[0]); err != nil {
			return err
		}
		d.queue = d.queue[1:]
	}
	return nil
}

// readAhead fills the queue, and leaves at least one step in it.
func (d *downloader) readAhead() error {
	for d.queued < d.whole.To && len(d.queue) < content.GridDepth {
		if d.queued >= d.plan.End {
			answer, err := d.ask(call{Verb: verbPlan}, nil, nil)
			if err != nil {
				return err
			}
			if d.plan = answer.Plan; d.plan.End <= d.queued {
				return errProtocol
			}
		}
		s := d.nextStep()
		if s == nil {
			return nil
		}
		d.queue, d.queued = append(d.queue, s), s.To
		if len(d.plan.Slices) > 0 && d.queued >= d.plan.Slices[0].Offset+d.plan.Slices[0].Length {
			d.plan.Slices = d.plan.Slices[1:]
		}
	}
	return nil
}

// nextStep starts on what follows the queue. It returns nil if that had better wait for the queue's memory.
func (d *downloader) nextStep() *step {
	s := &step{span: span{d.queued, d.plan.End}}
	if len(d.plan.Slices) == 0 {
		return s
	}
	slice := d.plan.Slices[0]
	if s.To = slice.Offset; s.From < slice.Offset {
		return s
	}
	fetch, err := d.memory.agent.NewFetch(d.ctx, slice.Slice, s.From)
	switch {
	case err != nil: // The head knows best what to make of it.
		s.To = slice.Offset + slice.Length
	case fetch == nil && len(d.queue) > 0:
		return nil
	case fetch == nil:
		s.To = min(slice.Offset+slice.Length, s.From+content.MinDirect)
	default:
		s.To, s.fetch, s.loaded = fetch.End(), fetch, make(chan struct{})
		go func() {
			defer close(s.loaded)
			d.load(s, slice.Loan)
		}()
	}
	return s
}

func (d *downloader) load(s *step, loan gate.Loan) {
	s.err = s.fetch.Load(func(st stripe.Stripe, offset int, dst []byte) error {
		if len(loan.Drives) != len(st.Shards) {
			return device.ErrInvalid
		}
		sources := d.sources(loan, int64(st.Size/st.Data))
		return d.memory.stripes.Read(d.ctx, st, sources, offset, dst, d.carry(loan, func(_ int, err error) {
			s.damaged = s.damaged || d.isDrives(err)
		}))
	})
	s.damaged = s.damaged || errors.Is(s.err, chunks.ErrChecksum)
}

func (d *downloader) send(s *step) error {
	if s.fetch != nil {
		if <-s.loaded; s.err == nil {
			// A frame that has its checksum and doesn't decode is left to the head, which names it.
			s.err = s.fetch.Send(d)
			d.downloaded.Add(d.position() - s.From)
		}
		s.fetch.Release()
	}
	for damaged := s.damaged; d.position() < s.To; damaged = false {
		if d.stopped != nil {
			return d.stopped
		}
		if err := d.relay(s.To, damaged); err != nil {
			return err
		}
	}
	return nil
}

// position is the offset of the next byte for the client.
func (d *downloader) position() int64 { return d.whole.From + d.done.Load() }

// relay sends as many of the bytes before an offset as there is memory for. It takes them all from the
// head before it gives the client any, so that a client which stalls holds nothing there.
func (d *downloader) relay(to int64, damaged bool) error {
	from := d.position()
	run, err := d.memory.agent.NewRun(d.ctx, to-from)
	if err == nil && !run.Leased() {
		run.Release()
		if d.stopped = d.client.AwaitRoom(); d.stopped != nil {
			return d.stopped
		}
		run, err = d.memory.agent.NewRun(d.ctx, to-from)
	}
	if err != nil {
		return err
	}
	defer run.Release()
	plain := run.Bytes()
	if _, err := d.ask(call{Verb: verbRelay, Range: span{from, from + int64(len(plain))}, Damaged: damaged}, nil, plain); err != nil {
		return err
	}
	d.relayed.Add(int64(len(plain)))
	_, err = d.Write(plain)
	return err
}

// Write gives the client bytes that have been verified.
func (d *downloader) Write(p []byte) (n int, _ error) {
	if !d.begun {
		if _, err := d.ask(call{Verb: verbBegin}, nil, nil); err != nil {
			return 0, err
		}
		d.begun = true
	}
	if n, d.stopped = d.client.Answer.Write(p); d.stopped == nil {
		d.done.Add(int64(n))
	}
	return n, d.stopped
}
