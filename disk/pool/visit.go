package pool

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// visitHeadStart is how long a path has to itself before the next is looked at. So of
// two paths to one drive the first gets it, and drives that must spin up do so side by side.
const visitHeadStart = 100 * time.Millisecond

// errSilentAtStart is why a path is refused whose drive hangs.
var errSilentAtStart = fmt.Errorf("%w, unlike its peers", device.ErrTimeout)

// visit is the reading of one path's labels, which may never end.
type visit struct {
	path string
	done chan struct{}

	// These are set when done is closed.
	seen sighting
	err  error
	took time.Duration

	mu        sync.Mutex
	device    device.Device
	abandoned bool
}

func startVisit(queue device.Queue, path string) *visit {
	v := &visit{path: path, done: make(chan struct{})}
	go func() {
		defer close(v.done)
		began := time.Now()
		v.seen, v.err = v.run(queue)
		v.took = time.Since(began)
	}()
	return v
}

func (v *visit) run(queue device.Queue) (seen sighting, err error) {
	dev, err := queue.Open(v.path)
	if err != nil {
		return seen, err
	}
	v.mu.Lock()
	v.device = dev
	abandoned := v.abandoned
	v.mu.Unlock()
	if abandoned {
		return seen, errors.Join(errSilentAtStart, dev.Close())
	}
	if seen, err = sight(queue, dev); err != nil {
		err = errors.Join(err, dev.Close())
	}
	return seen, err
}

func (v *visit) ended() bool {
	select {
	case <-v.done:
		return true
	default:
		return false
	}
}

func (v *visit) await(limit time.Duration) {
	select {
	case <-v.done:
	case <-time.After(limit):
	}
}

func (v *visit) abandon() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.abandoned = true; v.device != nil {
		v.device.Abandon()
		_ = v.device.Close() // nothing was written
	}
}

// visit reads the labels at those of the paths that it hasn't seen yet. It leaves
// out a drive that hangs, if the others make a pool that takes writes.
func (s *survey) visit(paths ...string) {
	var visits []*visit
	for _, path := range paths {
		if !slices.Contains(s.visited, path) {
			v := startVisit(s.queue, path)
			s.visited, visits = append(s.visited, path), append(visits, v)
			v.await(visitHeadStart)
		}
	}
	for waited := time.Duration(0); ; waited += watchInterval {
		i := slices.IndexFunc(visits, func(v *visit) bool { return !v.ended() })
		if i < 0 || s.canGoOn(visits, waited) {
			break
		}
		visits[i].await(watchInterval)
	}
	s.collect(visits)
}

// collect takes the outcomes of the visits, and abandons those that have not ended.
func (s *survey) collect(visits []*visit) {
	for _, v := range visits {
		switch {
		case !v.ended():
			v.abandon()
			s.refused = append(s.refused, Refusal{v.path, errSilentAtStart})
		case v.err != nil:
			s.refused = append(s.refused, Refusal{v.path, v.err})
		default:
			s.seen = append(s.seen, v.seen)
		}
	}
}

// canGoOn reports whether the visits that haven't ended are overdue and can be done without.
func (s *survey) canGoOn(visits []*visit, waited time.Duration) bool {
	seen, limit := slices.Clone(s.seen), hungAfter
	for _, v := range visits {
		if v.ended() && v.err == nil {
			seen, limit = append(seen, v.seen), max(limit, min(peerFactor*v.took, v.took+peerMargin))
		}
	}
	if waited < limit || len(seen) == 0 {
		return false
	}
	found := &survey{seen: seen}
	id, err := found.majority()
	if err != nil {
		return false
	}
	newest := found.newest(id)
	up, lost := 0, 0
	for _, m := range newest.members {
		present := slices.ContainsFunc(seen, func(other sighting) bool { return other.label.Drive == m.UUID })
		if present {
			up++
		}
		if m.Flags&flagVacated == 0 && (!present || m.Flags&flagStale != 0) {
			lost++
		}
	}
	return lost <= int(newest.Parity) && up > int(newest.Parity)+newest.raise
}
