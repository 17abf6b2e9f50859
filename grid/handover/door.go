package handover

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// Stage is what a door does with new requests.
type Stage int

// The stages, which the package's comment describes.
const (
	Open Stage = iota
	Spooling
	HoldingBulk
	HoldingAll
)

// Order is what a head tells a door. Of a term's orders, the one with the highest number holds.
type Order struct {
	Term   uint64 `json:"term"`
	Number uint64 `json:"number"`
	Stage  Stage  `json:"stage"`
}

// pace says how long a request may keep the head busy.
type pace int

const (
	slow  pace = iota // for as long as its client likes
	bulk              // for as long as the grid takes to move many bytes
	quick             // for a moment
	paces
)

// Load counts the requests that a door has let through and that have yet to end.
type Load struct {
	Slow  int64 `json:"slow"`
	Bulk  int64 `json:"bulk"`
	Quick int64 `json:"quick"`
}

// DoorConfig is what a door is made of.
type DoorConfig struct {
	// Next serves a request, or passes it to the head.
	Next http.Handler
	// Term returns the term of the head that Next goes to, or zero, and a channel that is closed when that may have changed.
	Term func() (uint64, <-chan struct{})
	// Dir takes the temporary files.
	Dir string
	// Patience is how long an order holds unless it is repeated.
	Patience time.Duration
}

// Door stands in front of a node's S3 requests. It is safe for concurrent use.
type Door struct {
	config   DoorConfig
	underWay [paces]atomic.Int64
	phase    atomic.Pointer[phase] // nil while the door is open
	closing  atomic.Bool
	spooled  atomic.Int64 // bytes, in all temporary files

	mu   sync.Mutex
	last Order
}

// phase is one stay in a stage other than Open.
type phase struct {
	stage  Stage
	room   int64           // the most that may be spooled
	over   context.Context // ends with the phase
	end    context.CancelFunc
	expiry *time.Timer
}

// NewDoor returns an open door.
func NewDoor(config DoorConfig) *Door { return &Door{config: config} }

// Close makes the door fail health checks and end each connection after its answer, so that clients
// turn to other nodes. It goes on serving those that come.
func (d *Door) Close() { d.closing.Store(true) }

// Obey carries out an order, and returns what is under way after that.
func (d *Door) Obey(order Order) Load {
	d.mu.Lock()
	defer d.mu.Unlock()
	if order.Term > d.last.Term || order.Term == d.last.Term && order.Number > d.last.Number {
		if now := d.phase.Load(); now != nil && now.stage == order.Stage && order.Term == d.last.Term {
			now.expiry.Reset(d.config.Patience)
		} else {
			d.begin(order)
		}
		d.last = order
	}
	// A request that slows down is counted as slower before it stops counting as quicker, so that is read first.
	load := Load{Quick: d.underWay[quick].Load()}
	load.Bulk = d.underWay[bulk].Load()
	load.Slow = d.underWay[slow].Load()
	return load
}

// begin replaces the phase. The caller holds mu.
func (d *Door) begin(order Order) {
	var next *phase
	if order.Stage != Open {
		next = &phase{stage: order.Stage, room: roomIn(d.config.Dir)}
		next.over, next.end = context.WithCancel(context.Background())
		next.expiry = time.NewTimer(d.config.Patience)
	}
	if old := d.phase.Swap(next); old != nil {
		old.end()
	}
	if next != nil {
		go d.watch(next, order.Term)
	}
}

// watch opens the door when the term is over, or the head has stopped giving orders.
func (d *Door) watch(p *phase, term uint64) {
	defer p.end()
	defer d.phase.CompareAndSwap(p, nil)
	for now, changed := d.config.Term(); now == term; now, changed = d.config.Term() {
		select {
		case <-changed:
		case <-p.expiry.C:
			return
		case <-p.over.Done():
			return
		}
	}
}

// ServeHTTP costs a request next to nothing while the door is open.
func (d *Door) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if d.closing.Load() {
		w.Header().Set("Connection", "close")
		if r.Method == http.MethodOptions && r.URL.Path == "/" && r.Header["Origin"] == nil {
			s3err.Unavailable(w, r, "This node is stopping.")
			return
		}
	}
	// The request is counted before the phase is read, so a head that sees no request can have missed none.
	if d.underWay[slow].Add(1); d.phase.Load() == nil {
		defer d.underWay[slow].Add(-1)
		d.config.Next.ServeHTTP(w, r)
		return
	}
	d.underWay[slow].Add(-1)
	(&passage{door: d, client: w, request: r}).serve()
}

// enter waits until a request of that pace may go to the head, and counts it. It fails if ctx ends first.
func (d *Door) enter(ctx context.Context, p pace) error {
	for {
		d.underWay[p].Add(1)
		now := d.phase.Load()
		if !now.holds(p) {
			return nil
		}
		d.underWay[p].Add(-1)
		select {
		case <-now.over.Done():
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (p *phase) holds(request pace) bool {
	return p != nil && (p.stage >= HoldingAll || p.stage == HoldingBulk && request != quick)
}
