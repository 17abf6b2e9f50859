package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/grid/direct"
	"github.com/basaltstore/basalt/grid/forward"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/s3api"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/server"
	"github.com/basaltstore/basalt/test/seeds"
)

const forwardService link.Service = "forward"

// transfers gives each node a client whose large bodies go between that node and the gates.
type transfers struct {
	*world
	clients  context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup
	fronts   map[*process]*front
	objects  map[*machine]*versions
	maxBytes int
}

// front is the daemon's part in passing requests on, for one process.
type front struct {
	process *process
	route   forward.Switch
	node    *forward.Node
	direct  *direct.Node
	idle    chan struct{} // closed when its client has ended
}

func startTransfers(w *world, maxBytes int) *transfers {
	t := &transfers{world: w, fronts: map[*process]*front{}, objects: map[*machine]*versions{}, maxBytes: maxBytes}
	t.clients, t.stop = context.WithCancel(w.ctx)
	others := w.stopClients
	w.stopClients = func() {
		t.stop()
		others()
		t.running.Wait()
	}
	t.equip()
	return t
}

// equip gives the processes that have started since the last call their front and their client.
func (t *transfers) equip() {
	for _, m := range t.machines {
		p := m.process
		if t.fronts[p] != nil || !m.running.Load() {
			continue
		}
		for earlier, f := range t.fronts {
			if earlier.machine == m {
				t.finish("an earlier client has ended", func() { <-f.idle })
			}
		}
		if t.objects[m] == nil {
			t.objects[m] = new(versions)
		}
		f := t.newFront(p)
		c := &directClient{transfers: t, front: f, object: t.objects[m], random: rand.New(rand.NewPCG(t.random.Uint64(), 0))}
		t.fronts[p] = f
		t.running.Go(c.run)
	}
}

func (t *transfers) newFront(p *process) *front {
	f := &front{process: p, direct: p.node.NewDirect(), idle: make(chan struct{})}
	settings := forward.Settings{Hold: lease, Silence: silence, Log: p.log, Direct: f.direct}
	f.node = forward.NewNode(p.node.Name(), &f.route, p.node.Dialer().For(forwardService), settings)
	guests, err := server.Listen(server.Config{Logger: p.log}, f.node)
	if t.check("make a server", err); err != nil {
		return f
	}
	go guests.Serve()
	go f.node.Run(p.ctx)
	go func() {
		for ; p.ctx.Err() == nil; pause.For(p.ctx, glance) {
			f.follow()
		}
		_ = guests.Shutdown(p.ctx) // it cuts the requests off
	}()
	head := forward.NewHead(&f.route, guests, settings)
	p.node.Port().Handle(forwardService, link.Nodes, func(ctx context.Context, c *link.Conn) { head.Serve(ctx, c, c.Peer.Name) })
	return f
}

// follow routes to this process's own core while it has one, even if that has been deposed.
func (f *front) follow() {
	p := f.process
	state, _ := p.node.State()
	next := forward.Target{Node: state.Head, Term: state.Term}
	if h := p.machine.head.Load(); h != nil && h.process == p {
		next = forward.Target{Node: p.node.Name(), Term: h.takeover.Term(), S3: objectHandler{h}, Lender: p.node.Lender()}
	}
	if old, _ := f.route.Current(); old != next {
		f.route.Set(next)
	}
}

// objectHandler is as much of S3 as a PUT and a GET need.
type objectHandler struct{ *head }

// directOf returns the node that has the client, unless that is this one.
func directOf(w http.ResponseWriter) s3api.Direct {
	if remote, ok := w.(interface{ Direct() s3api.Direct }); ok {
		return remote.Direct()
	}
	return nil
}

func (h objectHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a := &answer{ResponseWriter: w}
	err := h.serve(r.Context(), func(ctx context.Context) error {
		if r.Method == http.MethodPut {
			return h.put(ctx, w, r)
		}
		return h.get(ctx, a, call(r.URL.Path))
	})
	if a.begun && err != nil {
		panic(http.ErrAbortHandler)
	} else if err != nil {
		w.Header().Set("Cause", err.Error())
		w.WriteHeader(s3err.From(err).Status)
	}
}

func (h objectHandler) put(ctx context.Context, w http.ResponseWriter, r *http.Request) error {
	body := objects.Body{Reader: r.Body, Size: r.ContentLength}
	if node := directOf(w); node != nil {
		body.Direct = func(ctx context.Context, in *content.Intake, _ checksum.Algorithm) (objects.Digests, error) {
			receipt, err := node.Receive(ctx, in, s3api.Upload{Size: body.Size})
			return objects.Digests{MD5: receipt.MD5}, err
		}
	}
	_, err := h.Objects.Put(ctx, call(r.URL.Path), new(objects.Write), body)
	return err
}

func (h objectHandler) get(ctx context.Context, a *answer, at objects.Call) error {
	o, err := h.Objects.Open(at, nil)
	if err != nil {
		return err
	}
	defer o.Close()
	node := directOf(a.ResponseWriter)
	if node == nil {
		a.Begin()
		return o.Send(ctx, a, 0, o.Version.Size)
	}
	outlet, err := o.Outlet(0, o.Version.Size)
	if err == nil {
		_, err = node.Send(ctx, outlet, a)
	}
	return err
}

type answer struct {
	http.ResponseWriter
	begun bool
}

func (a *answer) Begin() {
	a.begun = true
	a.WriteHeader(http.StatusOK)
}

func (a *answer) AwaitRoom() error { return server.AccountOf(a.ResponseWriter).AwaitClient(0) }

// versions are the ETags that an object may have. A write of unknown outcome may take effect after later ones.
type versions struct {
	acknowledged string // empty if no write has been
	unknown      []string
}

// directClient writes and reads one object.
type directClient struct {
	*transfers
	front  *front
	object *versions
	random *rand.Rand
}

func (c *directClient) key() string { return "/direct-" + c.front.process.machine.name }

func (c *directClient) run() {
	defer close(c.front.idle)
	ctx, cancel := context.WithCancel(c.clients)
	defer cancel()
	defer context.AfterFunc(c.front.process.ctx, cancel)()
	for ; ctx.Err() == nil; pause.For(ctx, thinking) {
		if c.random.IntN(2) == 0 {
			c.put(ctx)
		} else {
			c.get(ctx)
		}
	}
}

// do returns a request's status, which is 503 if its answer was broken off.
func (c *directClient) do(r *http.Request) (w *httptest.ResponseRecorder) {
	w = httptest.NewRecorder()
	defer func() {
		if cause := recover(); cause == http.ErrAbortHandler || r.Context().Err() != nil { //nolint:errorlint // it is a panic's value
			w.Code = http.StatusServiceUnavailable
		} else if cause != nil {
			panic(cause)
		}
	}()
	c.front.node.ServeHTTP(w, r)
	return w
}

func (c *directClient) put(ctx context.Context) {
	data := c.bodies.sized(c.random, content.MinDirect+c.random.IntN(c.maxBytes-content.MinDirect))
	body, whole := io.Reader(bytes.NewReader(data)), c.random.IntN(8) > 0
	if !whole {
		body = io.MultiReader(io.LimitReader(body, c.random.Int64N(int64(len(data)))), iotest.ErrReader(s3err.IncompleteBody.New("cut short")))
	}
	r := httptest.NewRequestWithContext(ctx, http.MethodPut, c.key(), body)
	r.ContentLength = int64(len(data))
	switch w := c.do(r); {
	case w.Code == http.StatusOK && whole:
		c.object.acknowledged = etagOf(data)
	case w.Code == http.StatusServiceUnavailable && whole:
		c.object.unknown = append(c.object.unknown, etagOf(data))
	case w.Code == http.StatusServiceUnavailable, w.Code == http.StatusBadRequest && !whole:
	default:
		c.fail(fmt.Errorf("%w: a PUT of %s got %d: %s", errWrongReply, c.key(), w.Code, w.Header().Get("Cause")))
	}
}

func (c *directClient) get(ctx context.Context) {
	w := c.do(httptest.NewRequestWithContext(ctx, http.MethodGet, c.key(), nil))
	etag, v := etagOf(w.Body.Bytes()), c.object
	right := w.Code == http.StatusOK && (etag == v.acknowledged || slices.Contains(v.unknown, etag)) || w.Code == http.StatusNotFound && v.acknowledged == ""
	if !right && w.Code != http.StatusServiceUnavailable {
		c.fail(fmt.Errorf("%w: a GET of %s got %d, with %d bytes: %s", errWrongReply, c.key(), w.Code, w.Body.Len(), w.Header().Get("Cause")))
	}
}

// bystanders returns the machines that aren't the head, in any order.
func (t *transfers) bystanders() (machines []*machine) {
	t.withHead(func(h *head) {
		machines = slices.DeleteFunc(slices.Clone(t.machines), func(m *machine) bool { return m == h.process.machine })
	})
	t.random.Shuffle(len(machines), func(i, j int) { machines[i], machines[j] = machines[j], machines[i] })
	return machines
}

// awaitMore waits until some node's count has grown, or that of a node which has become the head can't.
func (t *transfers) awaitMore(what string, count func(direct.Counts) int64, machines ...*machine) {
	sum := func() (n int64) {
		for _, m := range machines {
			if f := t.fronts[m.process]; f != nil {
				n += count(f.direct.Counts())
			}
		}
		return n
	}
	before, head := sum(), t.newestHead()
	t.await(what, func(context.Context) error {
		if sum() == before && (len(machines) > 1 || t.newestHead() == head && machines[0].head.Load() == nil) {
			return errors.New("the count is the same")
		}
		return nil
	})
}

func (t *transfers) awaitProgress() {
	t.equip()
	t.awaitMore("a node writes directly", func(c direct.Counts) int64 { return c.Uploaded }, t.machines...)
	t.awaitMore("a node reads directly", func(c direct.Counts) int64 { return c.Downloaded }, t.machines...)
}

// delayWrites holds back what one node sends to another's gate, until the head has stored those bytes itself.
func (t *transfers) delayWrites() {
	t.awaitProgress()
	if m := t.bystanders(); len(m) > 0 {
		t.trace.note("late writes of a borrower", "from %s to %s", m[0].name, m[1].name)
		t.network.Partition(m[0].name, m[1].name)
		t.awaitMore("a transfer is relayed", func(c direct.Counts) int64 { return c.Relayed }, m[0])
		t.linger(lease / 4)
		t.heal()
	}
}

// interrupt has a node that isn't the head suffer a fault for as long as the head takes to give it up.
func (t *transfers) interrupt(name string, inject func(*machine)) {
	t.awaitProgress()
	if m := t.bystanders(); len(m) > 0 {
		t.trace.note(name+" of a borrower", "%s", m[0].name)
		inject(m[0])
		pause.For(t.ctx, 4*silence)
		t.world.awaitProgress()
		t.heal()
	}
}

// checkNothingIsLent needs the clients to have stopped.
func (t *transfers) checkNothingIsLent() {
	t.awaitWhole()
	t.onHead("all loans have ended, and no space has leaked", func(_ context.Context, h *head) error {
		if loans := h.process.node.Loans(); loans > 0 {
			return fmt.Errorf("%d are open", loans)
		}
		return h.engine.Store.View(func(tx *store.Tx) error { return h.engine.Chunks.CheckIdle(tx, h.engine.Journal.Stripes()...) })
	})
}

func TestDirectTransfersAreInterruptedAndNothingIsLostOrLeaked(t *testing.T) {
	t.Parallel()
	seed := seeds.Number(t, "BASALT_SEED", uint64(time.Now().UnixMicro()))
	err := newWorld(t.Context(), seed, t.TempDir(), new(Events)).run(seed, func(w *world) {
		x := startTransfers(w, 3*mib)
		for range 2 {
			x.awaitProgress()
			w.suffer(pick(w.random, mishaps()...))
		}
		x.awaitProgress()
		w.withHead(func(h *head) { h.process.machine.cutPower() })
		w.heal()
		x.delayWrites()
		x.interrupt("kill", (*machine).kill)
		x.interrupt("pause", (*machine).pause)
		x.interrupt("isolation", w.isolate)
		x.awaitProgress()
		w.finish("the clients have stopped", w.stopClients)
		x.checkNothingIsLent()
		w.checkPool()
		w.checkHistory()
	})
	if err != nil {
		t.Errorf("%v\nreplay: BASALT_SEED=%d", err, seed)
	}
}
