package pool

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// Options say where a pool is and how to open it.
type Options struct {
	Queue device.Queue
	Paths []string // in any order
	// Head is set by a grid's head. Paths may then be empty, since the root remembers them.
	Head *Head
	// JournalClass names the drives for the journal; StandardClass if empty.
	JournalClass string
	// ReadOnly keeps the pool from writing to any drive.
	ReadOnly bool
	// Salvage is ReadOnly, and opens the pool however many drives are missing.
	Salvage bool
	// Converting lets a pool be written whose conversion to a grid's has begun.
	Converting bool
	Log        *slog.Logger     // may be nil
	Now        func() time.Time // may be nil
}

// Refusal is a path that doesn't lead to a usable member, and why.
type Refusal struct {
	Path string
	Err  error
}

// Open finds a pool by its drives' labels and, if it is writable, starts a new epoch.
func Open(options Options) (*Pool, error) {
	s := &survey{queue: options.Queue}
	defer s.release()
	newest, err := s.find(options)
	if err != nil {
		return nil, err
	}
	p := newPool(options, newest)
	if p.InGrid() {
		s.seatInGrid(p)
	} else {
		// The drives are in order of falling epoch.
		p.unsettled = len(s.seen) <= p.Parity() || s.seen[p.Parity()].label.Epoch < newest.Epoch
		for _, d := range p.Drives() {
			s.seat(p, d, options.Paths)
		}
	}
	for _, seen := range slices.Clone(s.seen) {
		s.refuse(seen, errFormerMember)
	}
	p.refused = s.refused
	if err := p.start(options.Salvage); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

var errFormerMember = errors.New("it is no longer a member of the pool")

// find reads the drives' labels, and returns the label that is the truth.
func (s *survey) find(options Options) (*label, error) {
	if options.Head != nil {
		return s.followRoot(options.Head, options.Paths)
	}
	s.visit(options.Paths...)
	newest, err := s.conclude()
	switch {
	case err != nil:
		return nil, err
	case newest.converting && !options.Converting && !options.ReadOnly && !options.Salvage:
		return nil, ErrConverting
	case !newest.inGrid():
		return newest, nil
	case !options.ReadOnly && !options.Salvage:
		return nil, fmt.Errorf("%w: the grid is %s", ErrInGrid, newest.grid)
	case newest.abridged || !options.Salvage && s.seen[0].label.Epoch > newest.Epoch:
		return nil, fmt.Errorf("%w: none of these has the newest list of the grid's drives; add the first drive of any node", ErrTooFewDrives)
	case newest.Epoch == 0:
		return nil, fmt.Errorf("%w: these were prepared for the grid %s, and have not joined it yet", ErrTooFewDrives, newest.grid)
	}
	return newest, nil
}

func newPool(options Options, l *label) *Pool {
	p := &Pool{
		queue: options.Queue, log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)), now: options.Now,
		id: l.Pool, grid: l.grid, converting: l.converting, ringSize: l.RingSize, nextID: l.NextID, manifest: l.manifest,
		journal: cmp.Or(options.JournalClass, StandardClass),
		frozen:  options.ReadOnly || options.Salvage, changed: make(chan struct{}),
	}
	if p.now == nil {
		p.now = time.Now
	}
	if options.Head != nil {
		p.root = options.Head.Root
	}
	p.protection.Store(&protection{parity: int(l.Parity) + l.raise, covered: int(l.Parity), crowded: l.crowded})
	p.version.Store(l.version)
	p.epoch.Store(l.Epoch)
	drives := make([]*Drive, len(l.members))
	for i, m := range l.members {
		drives[i] = p.newDrive(m)
	}
	p.drives.Store(&drives)
	return p
}

func (p *Pool) newDrive(m member) *Drive {
	d := &Drive{id: m.ID, uuid: m.UUID, class: m.class, size: m.Size, data: Area{p.Ring().End, m.Size - labelArea}}
	d.node, d.site, d.domain, d.reached = m.node, m.site, m.domain(), m.Reached
	d.status.Store(&status{path: m.path, flags: m.Flags})
	return d
}

func (p *Pool) start(salvage bool) error {
	if _, lost := p.census(); p.beyondParity(lost) && !salvage {
		return p.tooManyLost(lost)
	}
	members := 0
	for _, d := range p.Drives() {
		if d.class == p.journal {
			members++
		}
	}
	if members <= p.Parity() && !p.frozen && !p.InGrid() {
		return fmt.Errorf("%w: the journal needs %d of the class %q, which has %d", ErrTooFewDrives, p.Parity()+1, p.journal, members)
	}
	for _, r := range p.refused {
		p.log.Warn("drive not used", "path", r.Path, "error", r.Err)
	}
	for _, d := range p.Drives() {
		if d.State() != Online && !d.Away() {
			p.log.Warn("drive is "+string(d.State()), "drive", d.uuid.String(), "path", d.Path())
		}
	}
	if away := p.NodesAway(); len(away) > 0 {
		p.log.Warn("nodes are away", "nodes", away)
	}
	p.mu.Lock()
	p.announce()
	p.mu.Unlock()
	p.startWatching()
	if p.frozen {
		return nil
	}
	if p.root != nil {
		return p.takeOver()
	}
	// A process that was killed may have left what was just read in a volatile cache.
	var flushes []device.Request
	for _, d := range p.Drives() {
		flushes = append(flushes, device.Request{Device: d.Device(), Op: device.Flush})
	}
	_ = Pending{p, flushes, p.queue.Start(flushes)}.Wait() // a drive that fails is faulted
	if p.Writable() != nil {
		return p.growable()
	}
	return p.change(func() error { return nil })
}

// survey is the search for a pool's drives. It owns those in seen.
type survey struct {
	queue   device.Queue
	visited []string
	seen    []sighting
	refused []Refusal
}

// visitRemembered looks for a member where it was last seen. If it has been found under
// another name, it is busy there because the survey holds it, and that is no refusal.
func (s *survey) visitRemembered(m member) {
	s.visit(m.path)
	if slices.ContainsFunc(s.seen, func(seen sighting) bool { return seen.label.Drive == m.UUID }) {
		s.refused = slices.DeleteFunc(s.refused, func(r Refusal) bool { return r.Path == m.path && errors.Is(r.Err, device.ErrBusy) })
	}
}

func (s *survey) take(seen sighting) {
	s.seen = slices.DeleteFunc(s.seen, func(other sighting) bool { return other == seen })
}

func (s *survey) refuse(seen sighting, why error) {
	s.take(seen)
	s.refused = append(s.refused, Refusal{seen.device.Path(), errors.Join(why, seen.device.Close())})
}

func (s *survey) release() {
	for _, seen := range s.seen {
		_ = seen.device.Close() // nothing was written
	}
}

// conclude returns the newest label of the pool that most drives belong to,
// and leaves in seen one drive for each of that pool's UUIDs.
func (s *survey) conclude() (*label, error) {
	if len(s.seen) == 0 {
		return nil, s.explainNothingFound()
	}
	id, err := s.majority()
	if err != nil {
		return nil, err
	}
	for _, m := range s.newest(id).members {
		if m.Flags&flagUnlisted != 0 {
			s.visitRemembered(m)
		}
	}
	for _, r := range s.refused {
		if errors.Is(r.Err, ErrNewerFormat) {
			return nil, fmt.Errorf("%s: %w", r.Path, r.Err)
		}
	}
	newest := s.newest(id)
	return newest, s.sift(id)
}

// sift leaves in seen, which is in order of falling epoch, the first drive for each of a pool's UUIDs.
func (s *survey) sift(id UUID) error {
	first := map[UUID]sighting{}
	for _, seen := range slices.Clone(s.seen) {
		original, copied := first[seen.label.Drive]
		switch {
		case seen.label.Pool != id:
			s.refuse(seen, fmt.Errorf("it belongs to another pool, %s", seen.label.Pool))
		case !copied:
			first[seen.label.Drive] = seen
		case original.label.Epoch == seen.label.Epoch:
			return fmt.Errorf("%s and %s are the same drive, or copies of one: leave one of them out", original.device.Path(), seen.device.Path())
		default:
			s.refuse(seen, fmt.Errorf("it is an older copy of %s", original.device.Path()))
		}
	}
	return nil
}

// newest sorts the drives by falling epoch and returns the pool's first label that is whole, if any is.
func (s *survey) newest(pool UUID) *label {
	s.sortByEpoch()
	i := slices.IndexFunc(s.seen, func(seen sighting) bool { return seen.label.Pool == pool && !seen.label.abridged })
	if i < 0 {
		i = slices.IndexFunc(s.seen, func(seen sighting) bool { return seen.label.Pool == pool })
	}
	return s.seen[i].label
}

func (s *survey) sortByEpoch() {
	slices.SortStableFunc(s.seen, func(a, b sighting) int { return cmp.Compare(b.label.Epoch, a.label.Epoch) })
}

func (s *survey) majority() (UUID, error) {
	votes := map[UUID]int{}
	best := s.seen[0]
	for _, seen := range s.seen {
		if votes[seen.label.Pool]++; votes[seen.label.Pool] > votes[best.label.Pool] {
			best = seen
		}
	}
	for _, seen := range s.seen {
		if seen.label.Pool != best.label.Pool && votes[seen.label.Pool] == votes[best.label.Pool] {
			return UUID{}, fmt.Errorf("%s and %s belong to different pools, with as many drives each: list only one pool's drives", best.device.Path(), seen.device.Path())
		}
	}
	return best.label.Pool, nil
}

// explainNothingFound says ErrUnformatted only if every path was seen to hold no pool.
func (s *survey) explainNothingFound() error {
	var errs []error
	for _, r := range s.refused {
		var named *fs.PathError
		switch {
		case errors.Is(r.Err, errNoLabel), errors.Is(r.Err, fs.ErrNotExist):
		case errors.As(r.Err, &named):
			errs = append(errs, r.Err)
		default:
			errs = append(errs, fmt.Errorf("%s: %w", r.Path, r.Err))
		}
	}
	return cmp.Or(errors.Join(errs...), ErrUnformatted)
}

// seat gives a member its drive, or marks it as missing.
func (s *survey) seat(p *Pool, d *Drive, listed []string) {
	if i := slices.IndexFunc(s.seen, func(seen sighting) bool { return seen.label.Drive == d.uuid }); i >= 0 {
		seen := s.seen[i]
		err := d.fits(seen)
		if err == nil {
			s.take(seen)
			// A crash in the middle of an epoch leaves a drive at most one behind.
			// One that was further behind may have caught up, and then says so itself.
			own := seen.label.member(d.uuid)
			d.attach(seen, seen.label.Epoch+1 < p.Epoch() || own != nil && own.Flags&flagStale != 0)
			d.update(func(st *status) {
				if st.flags |= flagUnlisted; slices.Contains(listed, st.path) {
					st.flags &^= flagUnlisted
				}
			})
			return
		}
		s.refuse(seen, err)
	}
	p.markAbsent(d, s.whyAbsent(d), flagStale)
}

// whyAbsent returns what became of the visit to the place where a member was last seen.
func (s *survey) whyAbsent(d *Drive) error {
	if i := slices.IndexFunc(s.refused, func(r Refusal) bool { return r.Path == d.Path() }); i >= 0 {
		return s.refused[i].Err
	}
	return errors.New("not found")
}

func (p *Pool) markAbsent(d *Drive, why error, f flags) {
	d.update(func(st *status) {
		st.mayReturn = passes(why) || errors.Is(why, device.ErrBusy)
		if st.mayReturn && p.InGrid() {
			f &^= flagStale // it is still in its place, with all that it acknowledged
		}
		st.reason, st.since, st.flags = why.Error(), p.now(), st.flags&^flagAway|f
	})
}

func (d *Drive) fits(seen sighting) error {
	if size := seen.device.Size(); size < d.size {
		return fmt.Errorf("it has shrunk from %d to %d bytes", d.size, size)
	}
	return nil
}

// attach brings the drive up. One that was vacated returns empty, and one that was slow must show that it has recovered.
func (d *Drive) attach(seen sighting, stale bool) {
	d.olderEnd = seen.olderEnd
	d.late.Store(false)
	d.update(func(s *status) {
		*s = status{device: seen.device, path: seen.device.Path(), flags: s.flags &^ (flagVacated | flagAway), slow: s.slow}
		if stale {
			s.flags |= flagStale
		}
	})
}
