package standby

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// loadBatchBytes is how much of a full copy is sent between polls.
const loadBatchBytes = 4 << 20

// State is what the head knows of a standby.
type State string

// The states of a standby.
const (
	Unreachable State = "unreachable" // there is no connection to it
	Refusing    State = "refusing"    // it answers, and can't follow
	Loading     State = "loading"     // it is being sent a full copy
	CatchingUp  State = "catching-up" // it is being sent older records
	Following   State = "following"   // it had the newest record when it was last asked
)

// FeedStatus describes a standby as the head sees it.
type FeedStatus struct {
	State State
	// Record is the last record that the standby is known to have, and Lag counts the durable ones after it.
	Record, Lag uint64
	// Problem says why it is Unreachable or Refusing.
	Problem string
}

// FeederConfig says which store goes to which standby.
type FeederConfig struct {
	Store *store.Store
	Term  uint64
	// Dial connects to the standby's [Standby.Serve].
	Dial   func(context.Context) (net.Conn, error)
	Timing Timing
	Log    *slog.Logger // may be nil; it should name the standby
}

// Feeder is the head's side. It keeps one standby up to date.
type Feeder struct {
	config FeederConfig

	mu     sync.Mutex
	status FeedStatus
}

// NewFeeder returns a feeder that does nothing until Run.
func NewFeeder(config FeederConfig) *Feeder {
	config.Timing = config.Timing.withDefaults()
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	return &Feeder{config: config, status: FeedStatus{State: Unreachable}}
}

// Status returns the standby's state, and its lag at this moment.
func (f *Feeder) Status() FeedStatus {
	f.mu.Lock()
	status := f.status
	f.mu.Unlock()
	last := f.config.Store.Stats().Records
	status.Lag = last - min(status.Record, last)
	return status
}

// set changes the status, and returns the one before.
func (f *Feeder) set(change func(*FeedStatus)) FeedStatus {
	f.mu.Lock()
	defer f.mu.Unlock()
	before := f.status
	change(&f.status)
	return before
}

// refusal is a problem that the standby has reported.
type refusal string

func (r refusal) Error() string { return string(r) }

// Run feeds the standby, and dials again after any failure, until ctx ends or the store closes.
func (f *Feeder) Run(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-f.config.Store.Closing():
			cancel()
		case <-ctx.Done():
		}
	}()
	defer f.set(func(s *FeedStatus) { s.State = Unreachable })
	timing := f.config.Timing
	for delay := timing.Retry; ctx.Err() == nil; pause.For(ctx, delay) {
		err := f.connect(ctx)
		if ctx.Err() != nil {
			return
		}
		state := Unreachable
		if _, refused := errors.AsType[refusal](err); refused {
			state = Refusing
		}
		before := f.set(func(s *FeedStatus) { s.State, s.Problem = state, err.Error() })
		if before.State != state || before.Problem == "" {
			f.config.Log.Warn("a standby doesn't follow the head", "error", err)
		}
		if before.State == Loading {
			delay = min(2*delay, 6*timing.Timeout)
		} else {
			delay = timing.Retry
		}
	}
}

// connect feeds the standby over one connection, and returns why that has ended.
func (f *Feeder) connect(ctx context.Context) error {
	timing := f.config.Timing
	dialing, cancel := context.WithTimeout(ctx, timing.Timeout)
	defer cancel()
	conn, err := f.config.Dial(dialing)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	c := &feeding{Feeder: f, stream: newStream(timedConn{conn, timing.Timeout})}
	at, err := c.ask(kindHello, encodeHello(f.config.Term))
	if err != nil {
		return err
	}
	c.feed = f.config.Store.OpenFeed(timing.SnapshotWait)
	defer c.feed.Close()
	for err = c.feed.Resume(at); ctx.Err() == nil; err = c.sendRecords(ctx) {
		if errors.Is(err, store.ErrReload) {
			f.config.Log.Info("sending a standby a full copy of the metadata index", "reason", err)
			err = c.sendCopy(ctx)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// feeding is one connection of a feeder.
type feeding struct {
	*Feeder
	*stream
	feed *store.Feed
}

// ask sends a message, and returns the standby's answer.
func (c *feeding) ask(k kind, body []byte) (store.Progress, error) {
	if err := c.send(k, body); err != nil {
		return store.Progress{}, err
	}
	body, err := c.expect(kindReport)
	if err != nil {
		return store.Progress{}, err
	}
	answer, err := decodeReport(body)
	if err != nil {
		return store.Progress{}, refusal(err.Error())
	} else if answer.problem != "" {
		return store.Progress{}, refusal(answer.problem)
	}
	return answer.Progress, nil
}

// sendRecords sends one batch, and then pauses for the next unless the standby is behind.
func (c *feeding) sendRecords(ctx context.Context) error {
	began := time.Now()
	records, last, err := c.feed.Next()
	if err != nil {
		return err
	}
	for _, record := range records {
		if err := c.put(kindRecord, record); err != nil {
			return err
		}
	}
	at, err := c.ask(kindPoll, poll{last, c.feed.CheckpointWanted()}.encode())
	if err != nil {
		return err
	}
	c.feed.Checkpointed(at.Checkpointed)
	status := FeedStatus{State: Following, Record: at.Record}
	if at.Record < last {
		status.State = CatchingUp
	}
	if before := c.set(func(s *FeedStatus) { *s = status }); before.Problem != "" {
		c.config.Log.Info("a standby follows the head again")
	}
	if status.State == Following || len(records) == 0 {
		pause.For(ctx, c.config.Timing.Batch-time.Since(began))
	}
	return nil
}

func (c *feeding) sendCopy(ctx context.Context) error {
	c.set(func(s *FeedStatus) { *s = FeedStatus{State: Loading} })
	// The first block is answered at once, so that a standby without room costs no reading.
	k, unpolled := kindBegin, loadBatchBytes
	err := c.feed.Reload(ctx, func(block []byte) error {
		err := c.put(k, block)
		if k, unpolled = kindBlock, unpolled+len(block); err == nil && unpolled >= loadBatchBytes {
			unpolled = 0
			_, err = c.ask(kindPoll, poll{}.encode())
		}
		return err
	})
	if err != nil {
		return err
	}
	return c.send(kindEnd, nil)
}
