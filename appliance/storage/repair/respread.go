package repair

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/pool"
)

const (
	// catchUpInterval is how often a grid looks at the chunks written since it last did. That
	// bounds the records which it must look at after a node's return or a change of head.
	catchUpInterval = 10 * time.Minute
	// busyDelay is the longest wait for the writes that were under way when a respread had done all else.
	busyDelay = time.Second
	// placeVersion is the first format whose pools keep a respread's place.
	placeVersion = 2
)

// RespreadReport is what a respread did.
type RespreadReport struct {
	// Chunks and Bytes count what was written anew. The bytes are those of the old shards.
	Chunks, Bytes int64
	// Left counts the chunks that are safe, and stay as they are because no better stripe fits.
	Left int64
	// Lost counts the chunks beyond repair.
	Lost int64
	// LessParity is the bytes of shards whose placements ask for less parity than the pool has.
	LessParity int64
}

// place is how far a respread has come. A pool keeps it across restarts.
type place struct {
	// through is the id up to which no chunk needs work, for as long as the pool has this layout.
	through chunks.ID
	layout  string
	// demanded says that an admin has asked for the respread, and that it has not ended.
	demanded bool
}

func (p place) encode() []byte {
	var demanded uint64
	if p.demanded {
		demanded = 1
	}
	return wire.AppendUint(wire.AppendBytes(wire.AppendUint(nil, uint64(p.through)), p.layout), demanded)
}

func readPlace(r *wire.Reader) place {
	return place{through: chunks.ID(r.Uint()), layout: r.Text(), demanded: r.Uint() == 1}
}

// spreading is the state of respreads, guarded by Service.mu.
type spreading struct {
	// saved is the place that the last process left.
	saved place
	// asked counts the requests. Answered is what it was at the start of the last run that ended, with report and err.
	asked, answered uint64
	report          RespreadReport
	err             error
	// unsafe is what the last look at the stripes found. It began when the pool's Changed returned counted.
	unsafe  unsafeBytes
	counted <-chan struct{}
	// countedLayout is the layout for which unsafe holds.
	countedLayout string
	// rested is what Changed returned before the last run that has ended, however it ended.
	rested <-chan struct{}
}

// unsafeBytes counts the shards of the stripes that are [stripe.Thin] and [stripe.Crowded].
type unsafeBytes struct{ thin, crowded int64 }

// Exposure is the data that is less safe than new data would be, or that lies in one node.
type Exposure struct {
	// Bytes counts its shards. Until they have been looked at, it counts all that may be among them.
	Bytes int64
	// Domain says that some data may be lost with one node or site.
	Domain bool
}

// Exposure reports what no respread has made safe yet. It reads no drive and no record.
func (s *Service) Exposure() Exposure {
	var state spreading
	s.watch(func() { state = s.spreading })
	e := Exposure{Bytes: state.unsafe.thin + state.unsafe.crowded, Domain: state.unsafe.crowded > 0 || s.pool.Crowded() != ""}
	if !s.pool.Spread() {
		uncounted := state.countedLayout != s.layout()
		e.Bytes = min(s.used(all), e.Bytes+s.used(func(id pool.DriveID) bool {
			d := s.pool.Drive(id)
			return uncounted || d != nil && s.pool.Confined(d)
		}))
	}
	// A site that was alone has taken whole stripes, and only their records tell of it.
	if state.counted != s.pool.Changed() && slices.ContainsFunc(s.pool.Drives(), func(d *pool.Drive) bool { return d.Site() != "" }) {
		e.Domain = true
	}
	return e
}

// layout sums up all that the verdict on a stripe depends on. Whether a drive is up is no part of it.
func (s *Service) layout() string {
	digest := sha256.New()
	fmt.Fprintln(digest, s.pool.Parity(), s.pool.JournalClass())
	for _, d := range s.pool.Drives() {
		if !d.Vacated() && !d.Draining() {
			fmt.Fprintf(digest, "%d %q\n", d.ID(), d.Domain())
		}
	}
	return string(digest.Sum(nil)[:16])
}

// absent returns the first member that is down and may yet return with its data, or nil.
func (s *Service) absent() *pool.Drive {
	for _, d := range s.pool.Drives() {
		if !d.Up() && !d.Vacated() && !d.Draining() {
			return d
		}
	}
	return nil
}

// StartRespread gives the pool a parity, and starts to rewrite the stripes that are less safe or narrower than new
// ones. A respread that was asked for before goes on from its place. The ticket is for [Service.AwaitRespread].
func (s *Service) StartRespread(ctx context.Context, parity int) (ticket uint64, err error) {
	growth, err := s.forecastParity(ctx, parity)
	if err != nil {
		return 0, err
	}
	s.admin.Lock()
	defer s.admin.Unlock()
	if err := s.changeParity(parity, growth); err != nil {
		return 0, err
	}
	s.update(func() { s.spreading.asked++; ticket = s.spreading.asked })
	return ticket, nil
}

// AwaitRespread waits for the end of a respread, or for the reason why some data is not yet safe.
// The work goes on if ctx ends, and is tried again after a failure.
func (s *Service) AwaitRespread(ctx context.Context, ticket uint64) (RespreadReport, error) {
	var state spreading
	if err := s.await(ctx, func() bool { state = s.spreading; return state.answered >= ticket }); err != nil {
		return RespreadReport{}, err
	}
	return state.report, state.err
}

// runRespreads makes a run whenever one is asked for, or the drives change. A single machine needs none
// unless it was asked. One that leaves work behind is repeated after a delay that doubles.
func (s *Service) runRespreads(ctx context.Context) {
	r := &respread{Service: s}
	s.watch(func() { r.place = s.spreading.saved })
	r.saved = r.place
	for delay := firstDelay; ctx.Err() == nil; {
		changed := s.pool.Changed()
		if asked, _ := s.respreadRequests(); asked != r.seen {
			if r.seen = asked; !r.place.demanded {
				r.place, r.report, r.logged = place{demanded: true}, RespreadReport{}, 0
			}
		}
		var err error
		demanded := r.place.demanded
		if s.pool.InGrid() || demanded || !s.pool.Spread() {
			err = r.attempt(ctx)
		}
		if asked, layout := s.respreadRequests(); demanded && err == nil && layout == r.place.layout {
			r.seen = asked // those who came meanwhile wanted this very run
		}
		wait := catchUpInterval
		switch {
		case ctx.Err() != nil, errors.Is(err, errSuperseded):
			continue
		case errors.Is(err, errBusy):
			wait, delay = min(delay, busyDelay), min(2*delay, busyDelay)
		case err != nil && (r.whyWait() != nil || s.pool.Writable() != nil):
		case err != nil && closed(changed):
			continue // the cause may have passed
		case err != nil:
			wait, delay = delay, min(2*delay, lastDelay)
		default:
			delay = firstDelay
		}
		s.update(func() {
			if s.spreading.rested = changed; !errors.Is(err, errBusy) {
				s.spreading.answered, s.spreading.report, s.spreading.err = r.seen, r.report, err
			}
		})
		s.untilRespreadIsDue(ctx, changed, r.seen, wait)
	}
}

// awaitRest returns once a grid's respread has done what it can for the drives as they are.
func (s *Service) awaitRest(ctx context.Context) error {
	return s.await(ctx, func() bool { return !s.pool.InGrid() || s.paused || s.spreading.rested == s.pool.Changed() })
}

// respreadRequests never sees a change of parity without the request that it came with.
func (s *Service) respreadRequests() (asked uint64, layout string) {
	s.admin.Lock()
	defer s.admin.Unlock()
	s.watch(func() { asked = s.spreading.asked })
	return asked, s.layout()
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (s *Service) untilRespreadIsDue(ctx context.Context, drivesChanged <-chan struct{}, asked uint64, wait time.Duration) {
	timeout := time.NewTimer(wait)
	defer timeout.Stop()
	for {
		var askedAgain bool
		changed := s.watch(func() { askedAgain = s.spreading.asked != asked })
		if askedAgain {
			return
		}
		select {
		case <-changed:
		case <-drivesChanged:
			return
		case <-timeout.C:
			return
		case <-ctx.Done():
			return
		}
	}
}

// attempt makes one run, and keeps the list of jobs and the log up to date.
func (r *respread) attempt(ctx context.Context) error {
	err := cmp.Or(r.pool.Writable(), r.journal.Err())
	if err == nil && r.journal.Writable() != nil {
		err = errBusy // the pool has only just got enough drives
	}
	if err == nil {
		err = r.run(ctx)
	}
	if err != nil && r.place.demanded && errors.Is(err, fault.Full) {
		r.place.demanded = false // from now on it leaves room to the clients
	}
	r.savePlace()
	switch {
	case ctx.Err() != nil, errors.Is(err, errSuperseded), errors.Is(err, errBusy):
	case err == nil, r.whyWait() != nil, r.pool.Writable() != nil: // the drives' states say what holds it up
		r.unlist(Respread)
	default:
		var before error
		r.Service.report(Respread, func(job *Job) { before, job.Err = job.Err, err })
		if before == nil || before.Error() != err.Error() {
			r.log.Error("a job is held up, and will try again", "job", string(Respread), "error", err)
		}
	}
	return err
}

func (r *respread) savePlace() {
	if r.place != r.saved && r.pool.Version() >= placeVersion && r.journal.Writable() == nil {
		r.save(keyRespread, r.place.encode())
		r.saved = r.place
	}
	r.savedAt = time.Now()
}

// whyWait returns why stripes that were written now would soon have to be written again, or nil.
// An admin who asks for it doesn't have to wait for a drive, which may be gone for good.
func (r *respread) whyWait() error {
	switch d := r.absent(); {
	case d == nil:
		return nil
	case slices.ContainsFunc(r.pool.Drives(), func(d *pool.Drive) bool { return d.Away() && !d.Vacated() && !d.Draining() }):
		return fault.Newf(fault.InvalidRequest, "the grid is without %s, and the respread goes on by itself once no node is away", strings.Join(r.pool.NodesAway(), ", "))
	case !r.place.demanded:
		return fault.Newf(fault.InvalidRequest, "%s is down, and the respread goes on once it is back or rebuilt", d)
	}
	return nil
}
