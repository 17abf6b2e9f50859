// Package outbox keeps messages for other servers until they have been taken.
//
// A message is stored by the transaction that causes it, and is sent only once
// that is durable. It is removed after it has been delivered, so a crash may
// repeat it but can't lose it. Messages with one subject keep their order, and
// a message that fails holds up no other subject. Each queue has a dispatcher of
// its own, so no endpoint waits for another.
package outbox

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Queue names the messages for one endpoint of one tenant.
type Queue struct {
	Tenant record.TenantID
	URN    string
}

// What follows the table's byte. The values are part of the format.
const (
	rowBacklog byte = 1
	rowMessage byte = 2
)

func (q Queue) key(kind byte) []byte {
	return table.AppendName(table.AppendName(append(table.Outbox.Key(), kind), string(q.Tenant)), q.URN)
}

// Message is one thing to tell an endpoint.
type Message struct {
	Subject string // what it is about: a bucket and a key
	Body    []byte
}

// Sender delivers messages to an endpoint.
type Sender interface {
	// Send delivers messages in any order, and sets failures[i] unless the endpoint has taken messages[i].
	Send(ctx context.Context, messages []Message, failures []error)
	Close()
}

// Overwriter is a Sender whose messages each set the whole state of something at the endpoint.
// Order is kept for each such target rather than for each subject, and a message that has
// failed is replaced by the next one for its target instead of holding that up.
type Overwriter interface {
	Sender
	Target(Message) string
}

// Refusal is a failure that concerns one message rather than its endpoint. The message is
// tried again later, and others follow at once. After any other failure the dispatcher pauses.
type Refusal struct{ Err error }

func (r Refusal) Error() string { return r.Err.Error() }

// Unwrap returns the cause.
func (r Refusal) Unwrap() error { return r.Err }

// Refused reports whether a failure is a Refusal.
func Refused(err error) bool {
	_, is := errors.AsType[Refusal](err)
	return is
}

// Ambiguous is a failure that may concern either one message or its endpoint, such as the
// status 500. The rest of the batch is still tried, and then the dispatcher pauses.
type Ambiguous struct{ Err error }

func (a Ambiguous) Error() string { return a.Err.Error() }

// Unwrap returns the cause.
func (a Ambiguous) Unwrap() error { return a.Err }

// MayConcernMessage reports whether a failure is a Refusal or Ambiguous.
func MayConcernMessage(err error) bool {
	_, is := errors.AsType[Ambiguous](err)
	return is || Refused(err)
}

// WithStatus returns err as the kind of failure that an HTTP status stands for.
func WithStatus(err error, status int) error {
	switch {
	case endpoint.BlamesRequest(status):
		return Refusal{err}
	case endpoint.MayBlameRequest(status):
		return Ambiguous{err}
	}
	return err
}

// errNotSent is the failure of a message that was not tried, because its endpoint seemed to be down.
var errNotSent = errors.New("not sent")

// MaxBacklogWhenFull is the backlog at which a queue in a full pool takes no more from Offer.
const MaxBacklogWhenFull = 10_000

// Outbox is safe for concurrent use.
type Outbox struct {
	store *store.Store
	full  func() bool
	log   *slog.Logger

	dropped atomic.Int64

	mu          sync.RWMutex
	dispatchers map[Queue]*dispatcher
}

// New returns an outbox that delivers nothing until it is told how.
// full reports whether the pool takes only deletes, and must not block.
func New(s *store.Store, full func() bool, log *slog.Logger) *Outbox {
	return &Outbox{store: s, full: full, log: log, dispatchers: map[Queue]*dispatcher{}}
}

// Add queues a message.
func (o *Outbox) Add(tx *store.Tx, q Queue, m Message) {
	value := wire.AppendBytes(append(make([]byte, 0, 8+len(m.Subject)+len(m.Body)), format), m.Subject)
	tx.Put(messageKey(q.key(rowMessage), tx.NewID()), append(value, m.Body...))
	tx.Add(q.key(rowBacklog), 1)
	tx.OnApplied(func() {
		if c := o.dispatcher(q); c != nil {
			c.wake()
		}
	})
}

// Offer is Add for the message of a delete, which may be larger than what the delete frees. It drops
// the message rather than let a backlog use up the room that a full pool keeps for being emptied.
func (o *Outbox) Offer(tx *store.Tx, q Queue, m Message) error {
	backlog, err := tx.Counter(q.key(rowBacklog))
	if err != nil {
		return err
	}
	if backlog < MaxBacklogWhenFull || !o.full() {
		o.Add(tx, q, m)
		return nil
	}
	tx.OnApplied(func() {
		const reportEvery = 1000
		if dropped := o.dropped.Add(1); dropped%reportEvery == 1 {
			o.log.Error("the pool is full and an endpoint is far behind, so it won't hear of deletes",
				"tenant", q.Tenant, "urn", q.URN, "subject", m.Subject, "dropped", dropped)
		}
	})
	return nil
}

func (o *Outbox) dispatcher(q Queue) *dispatcher {
	o.mu.RLock()
	defer o.mu.RUnlock()
	return o.dispatchers[q]
}

// Serve delivers a queue through a sender, which it closes when it is replaced.
// A nil sender leaves the queue waiting. Calls for one queue must not overlap.
func (o *Outbox) Serve(q Queue, sender Sender) {
	o.mu.Lock()
	old := o.dispatchers[q]
	delete(o.dispatchers, q)
	o.mu.Unlock()
	if old != nil {
		old.stop()
	}
	if sender != nil {
		c := newDispatcher(o, q, sender)
		o.mu.Lock()
		o.dispatchers[q] = c
		o.mu.Unlock()
		c.start()
	}
}

// Status is the state of a queue.
type Status struct {
	Queue
	Backlog int64
	// LastError is what holds up the queue or some of its messages; empty if nothing does.
	LastError string
}

// Status describes each queue that is served or holds messages.
func (o *Outbox) Status() ([]Status, error) {
	all := map[Queue]Status{}
	err := o.store.Glance(func(tx *store.Tx) error {
		prefix := append(table.Outbox.Key(), rowBacklog)
		cursor := tx.Scan(prefix, table.End(prefix))
		defer cursor.Close()
		for cursor.Next() {
			tenant, rest := table.CutName(nil, cursor.Key()[len(prefix):])
			urn, _ := table.CutName(nil, rest)
			q := Queue{record.TenantID(tenant), string(urn)}
			backlog, err := cursor.Counter()
			if err != nil {
				return err
			}
			all[q] = Status{q, backlog, "the endpoint is not in the configuration"}
		}
		return cursor.Err()
	})
	o.mu.RLock()
	for q, c := range o.dispatchers {
		all[q] = Status{q, all[q].Backlog, *c.lastError.Load()}
	}
	o.mu.RUnlock()
	return slices.SortedFunc(maps.Values(all), func(a, b Status) int {
		return strings.Compare(string(a.Tenant)+a.URN, string(b.Tenant)+b.URN)
	}), err
}

// Each sends messages one to a request, a few at a time. It stops early if the endpoint seems to be down.
func Each(messages []Message, failures []error, send func(Message) error) {
	const lanes = 8
	var sending sync.WaitGroup
	for lane := range min(lanes, len(messages)) {
		sending.Go(func() {
			down := false
			for i := lane; i < len(messages); i += lanes {
				failures[i] = errNotSent
				if !down {
					failures[i] = send(messages[i])
					down = failures[i] != nil && !MayConcernMessage(failures[i])
				}
			}
		})
	}
	sending.Wait()
}
