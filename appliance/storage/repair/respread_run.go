package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/journal"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// writersPatience is how long a look at the stripes waits for those that are being written.
const writersPatience = 10 * time.Second

// clientsShare is the part of a class that a respread which nobody asked for leaves to the clients: a twentieth.
const clientsShare = 20

var (
	errSuperseded = errors.New("the pool's layout has changed, or an admin has asked for a respread")
	errHeadroom   = fault.New(fault.Full, "the pool is nearly full, and only `basalt respread` may use its last 5%")
)

// respread is the work of the one goroutine that runs respreads.
//
// A run first counts the work, and then makes rounds until one moves nothing. It takes several when a chunk
// fits only into the room that later ones give up. Each round looks at the journal and at all chunks after the place.
type respread struct {
	*Service
	place, saved place
	savedAt      time.Time
	seen         uint64 // counts the requests that it has taken up
	report       RespreadReport
	logged       int64 // how many of its chunks the log has told of
	// newest is the id from which on chunks were written during this run. They are not widened, so that it ends.
	newest chunks.ID
}

// round is what one look at the stripes has found.
type round struct {
	// changed is what the pool's Changed returned before the look.
	changed <-chan struct{}
	// horizon is the id up to which all chunks were committed before the look.
	horizon chunks.ID
	// busy says that stripes which may be unsafe are still being written.
	busy bool
	// work and unsafe count the shards of the stripes that need work, and have not been moved.
	work   int64
	unsafe unsafeBytes

	moved, left int64
	failed      failures
	// stopped says that a chunk still needs work, so that the place can't move past it.
	stopped bool
}

func (u *unsafeBytes) add(verdict stripe.Verdict, bytes int64) {
	switch {
	case verdict == stripe.Crowded:
		u.crowded += bytes
	case verdict.Unsafe():
		u.thin += bytes
	}
}

func (found *round) add(verdict stripe.Verdict, st stripe.Stripe) {
	if verdict != stripe.Right {
		found.work += st.Bytes(st.All())
		found.unsafe.add(verdict, st.Bytes(st.All()))
	}
}

func (r *respread) run(ctx context.Context) error {
	layout := r.layout()
	changed := r.place.layout != layout
	if r.newest = 0; changed {
		r.place.through, r.place.layout = 0, layout
	}
	// The old place would pass for valid if the layout changed back, although chunks have moved meanwhile.
	if r.place.demanded || changed && r.saved.through > 0 {
		r.savePlace()
	}
	found, err := r.count(ctx)
	if err == nil && found.work > 0 {
		found, err = r.rewrite(ctx, found.work)
	}
	if err != nil {
		return err
	}
	return r.conclude(found)
}

// superseded reports whether the run must start over.
func (r *respread) superseded() (asked bool) {
	r.watch(func() { asked = r.spreading.asked != r.seen })
	return asked && !r.place.demanded || r.layout() != r.place.layout
}

// begin starts a look at the stripes, with those of the journal.
func (r *respread) begin(ctx context.Context, judge *stripe.Judge) (*round, error) {
	found := &round{changed: r.pool.Changed()}
	if r.layout() != r.place.layout {
		return nil, errSuperseded
	}
	patient, cancel := context.WithTimeout(ctx, writersPatience)
	defer cancel()
	next, pending, err := r.chunks.Uncommitted(patient)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), errBusy)
	}
	if err := r.stepBack(); err != nil { // only now have the repairs that were under way been recorded
		return nil, err
	}
	found.horizon, r.newest = next, cmp.Or(r.newest, next)
	for _, e := range pending {
		if verdict := judge.Of(e.Stripe, e.Shape); verdict != stripe.Right {
			found.horizon, found.busy = min(found.horizon, e.ID-1), found.busy || verdict > stripe.Narrow
			found.unsafe.add(verdict, e.Stripe.Bytes(e.Stripe.All()))
		}
	}
	err = r.journal.Survey(func(st stripe.Stripe, shape stripe.Shape) { found.add(judge.Of(st, shape), st) })
	found.busy = found.busy || errors.Is(err, journal.ErrSnapshotting)
	return found, nil
}

// stepBack moves the place before the chunks that repairs have left worse than they were.
func (r *respread) stepBack() error {
	var first chunks.ID
	err := r.store.ViewNoWait(func(tx *store.Tx) (err error) {
		first, err = chunks.FirstWorsened(tx)
		return err
	})
	if err != nil || first == 0 {
		return err
	}
	err = r.store.Update(func(tx *store.Tx) (err error) {
		if first, err = chunks.FirstWorsened(tx); err != nil {
			return err
		}
		r.place.through = min(r.place.through, first-1)
		tx.Freeing()
		tx.Put(keyRespread.key(), r.place.encode())
		chunks.ForgetWorsened(tx)
		return nil
	})
	if err == nil {
		r.saved = r.place
	}
	return err
}

// verdictOn passes over a chunk whose record is malformed, which `basalt check` reports, and a new one that is only narrow.
func (r *respread) verdictOn(judge *stripe.Judge, e chunks.Entry) stripe.Verdict {
	if len(e.Stripe.Shards) == 0 {
		return stripe.Right
	}
	if verdict := judge.Of(e.Stripe, e.Shape); verdict > stripe.Narrow || e.ID < r.newest {
		return verdict
	}
	return stripe.Right
}

// look walks over the chunks after the place, and moves that past those which need no work.
func (r *respread) look(ctx context.Context, found *round, choose func(chunks.Entry) task, take func(outcome)) error {
	from := r.place.through
	var interruption error
	err := r.walk(ctx, pass{after: from, rest: idleRest, choose: choose, finish: func(outcomes []outcome, through chunks.ID) bool {
		for _, o := range outcomes {
			take(o)
		}
		if interruption = ctx.Err(); r.superseded() {
			interruption = errSuperseded
		} else if !found.stopped {
			r.place.through = max(from, min(through, found.horizon, r.newest))
		}
		if len(outcomes) > 0 && interruption == nil {
			interruption = r.whyWait()
		}
		if time.Since(r.savedAt) > saveInterval {
			r.savePlace()
		}
		return interruption == nil
	}})
	if err := cmp.Or(err, interruption); err != nil {
		return err
	}
	r.watch(func() {
		r.spreading.unsafe, r.spreading.counted, r.spreading.countedLayout = found.unsafe, found.changed, r.place.layout
	})
	return nil
}

// count reads only records.
func (r *respread) count(ctx context.Context) (*round, error) {
	judge, parity := r.stripes.Judge(), r.pool.Parity()
	found, err := r.begin(ctx, judge)
	if err != nil {
		return nil, err
	}
	if r.place.demanded {
		r.Service.report(Respread, func(*Job) {})
	}
	var lessParity int64
	whole := r.place.through == 0
	err = r.look(ctx, found, func(e chunks.Entry) task {
		verdict := r.verdictOn(judge, e)
		found.add(verdict, e.Stripe)
		found.stopped = found.stopped || verdict != stripe.Right
		if e.Shape.Parity < parity {
			lessParity += e.Stripe.Bytes(e.Stripe.All())
		}
		return nil
	}, nil)
	if whole {
		r.report.LessParity = lessParity
	}
	return found, err
}

// rewrite makes rounds until one moves nothing, and returns that one.
func (r *respread) rewrite(ctx context.Context, total int64) (*round, error) {
	if err := r.whyWait(); err != nil {
		return nil, err
	}
	r.reportLeft(Respread, total)
	for {
		// The journal goes first, since all else is lost with it. Room for it is always kept.
		journalErr := errors.Join(r.journal.Reseat(), r.journal.Respread(ctx))
		found, err := r.round(ctx, &total)
		if err != nil {
			return nil, err
		}
		if found.moved == 0 {
			found.failed.add([]outcome{{err: journalErr}})
			return found, nil
		}
	}
}

// round moves the chunks that need it, and takes their bytes off the work that is left.
func (r *respread) round(ctx context.Context, left *int64) (*round, error) {
	judge := r.stripes.Judge()
	found, err := r.begin(ctx, judge)
	if err != nil {
		return nil, err
	}
	headroom := map[stripe.Shape]int64{}
	var batched int64 // the bytes of the chunks that have been chosen, and have yet to take their room
	choose := func(e chunks.Entry) task {
		switch verdict := r.verdictOn(judge, e); {
		case verdict == stripe.Right:
			return nil
		case verdict >= stripe.Wide && !r.place.demanded && !r.leavesHeadroom(headroom, e.Shape, batched+int64(e.Stripe.Size)):
			return func(context.Context) (int, error) { return 0, errHeadroom }
		}
		batched += int64(e.Stripe.Size)
		return func(ctx context.Context) (int, error) { return 0, r.chunks.Respread(ctx, e.ID) }
	}
	return found, r.look(ctx, found, choose, func(o outcome) {
		batched = 0
		verdict, bytes := judge.Of(o.Stripe, o.Shape), o.Stripe.Bytes(o.Stripe.All())
		if o.err != nil {
			found.note(o, verdict)
			return
		}
		// In a pool that is short of room, the new stripe may still be narrower than it could be.
		if e, err := r.chunks.List(o.ID-1, 1); err != nil || len(e) > 0 && e[0].ID == o.ID && r.verdictOn(judge, e[0]) != stripe.Right {
			found.stopped = true
		}
		found.moved, r.report.Chunks, r.report.Bytes, *left = found.moved+1, r.report.Chunks+1, r.report.Bytes+bytes, max(0, *left-bytes)
		r.reportLeft(Respread, *left)
		r.watch(func() {
			u := &r.spreading.unsafe
			u.add(verdict, -bytes)
			u.thin, u.crowded = max(0, u.thin), max(0, u.crowded)
		})
	})
}

// note takes the failure to move a chunk.
func (found *round) note(o outcome, verdict stripe.Verdict) {
	found.stopped = true
	switch {
	case lost(o.err): // it can be no safer anywhere
		found.failed.lost++
	case chunks.Unplaced(o.err) && !verdict.Unsafe(), errors.Is(o.err, errHeadroom) && !verdict.Unsafe():
		found.left++
	default:
		found.add(verdict, o.Stripe)
		found.failed.add([]outcome{o})
	}
}

// leavesHeadroom reports whether a class can take so many bytes and still have the clients' share, which it keeps in known.
func (r *respread) leavesHeadroom(known map[stripe.Shape]int64, shape stripe.Shape, bytes int64) bool {
	allocator := r.stripes.Space()
	if _, ok := known[shape]; !ok {
		_, capacity := allocator.Forecast(shape.Class, r.pool.Parity(), 0)
		known[shape] = capacity / clientsShare
	}
	return allocator.HasRoom(shape.Class, shape.Parity, known[shape]+bytes)
}

// conclude tells the labels that all stripes are safe, if the last look has shown that.
func (r *respread) conclude(found *round) error {
	r.report.Left, r.report.Lost = found.left, int64(found.failed.lost)
	absent := r.absent()
	switch {
	case found.failed.other > 0:
		return found.failed.err()
	case found.failed.lost > 0 && absent != nil:
		return fmt.Errorf("%d chunks can't be read while %s is down", found.failed.lost, absent)
	case found.busy:
		return errBusy
	case found.unsafe != unsafeBytes{}:
		return errors.New("some of the journal's stripes could not be given a safe place")
	}
	if err := r.markSpread(found); err != nil {
		return err
	}
	if found.stopped && absent == nil && !slices.ContainsFunc(r.pool.Drives(), func(d *pool.Drive) bool { return d.Slow() != nil }) {
		r.place.through = max(r.place.through, min(found.horizon, r.newest)) // what is left can be no better
	}
	if r.place.demanded || r.report.Chunks > r.logged {
		r.log.Info("respread finished", "chunks", r.report.Chunks-r.logged, "left", r.report.Left, "lost", r.report.Lost, "parity", r.pool.Covered())
	}
	r.place.demanded, r.logged = false, r.report.Chunks
	return nil
}

func (r *respread) markSpread(found *round) error {
	if !r.place.demanded && r.pool.Spread() {
		return nil
	}
	// The new places must be durable, and the ring have all its copies, before the labels promise more.
	if err := errors.Join(r.journal.Reseat(), r.store.Sync()); err != nil {
		return err
	}
	marked, err := r.pool.MarkSpread(found.changed)
	if err == nil && !marked {
		return errBusy
	}
	return err
}
