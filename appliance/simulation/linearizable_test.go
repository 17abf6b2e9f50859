package simulation

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/disk/device"
)

// registers has the value of each shared key, or zero. A value is an object's size, and unique.
type registers [4]int

func sharedKeys() [4]string { return [4]string{"a", "b", "d/e/c", "d/f"} }

func contentOf(value int) []byte { return bytes.Repeat([]byte{byte(value)}, value) }

type request struct {
	verb      string
	key, from int
	value     int
	ifValue   int // of a conditional put; zero is If-None-Match
}

type reply struct {
	value   int
	listed  registers
	refused bool
	unknown bool // the power was cut
}

// step returns the state after a request, and the reply that it calls for.
func (s registers) step(r request) (registers, reply) {
	switch r.verb {
	case "get", "stat":
		return s, reply{value: s[r.key]}
	case "list":
		return s, reply{listed: s}
	case "delete":
		s[r.key] = 0
	case "rename":
		if s[r.from] == 0 {
			return s, reply{refused: true}
		}
		s[r.from], s[r.key] = 0, s[r.from]
	case "put", "put if":
		if r.verb == "put if" && s[r.key] != r.ifValue {
			return s, reply{refused: true}
		}
		s[r.key] = r.value
	}
	return s, reply{}
}

func linearizable(history []porcupine.Operation) bool {
	model := porcupine.NondeterministicModel{
		Init: func() []any { return []any{registers{}} },
		Step: func(state, input, output any) []any {
			switch next, want := state.(registers).step(input.(request)); {
			case output.(reply).unknown:
				return []any{state, next}
			case output.(reply) == want:
				return []any{next}
			}
			return nil
		},
	}
	return porcupine.CheckOperations(model.ToModel(), history)
}

func (n *node) serve(ctx context.Context, r request) (got reply, err error) {
	keys := sharedKeys()
	at := call(plainBucket, keys[r.key])
	switch r.verb {
	case "get":
		var data *blob
		if data, err = (&client{world: new(world), node: n, ctx: ctx}).readAll(at); err == nil && !bytes.Equal(data.data, contentOf(len(data.data))) {
			return got, errWrongBytes
		} else if err == nil {
			got.value = len(data.data)
		}
	case "stat":
		attr, failure := n.mount.Lookup(n.mount.Root(), at.Key)
		got.value, err = int(attr.Size), failure
	case "list":
		var page *objects.Page[objects.Item]
		if page, err = n.Objects.List(at, objects.Listing{Max: objects.MaxPage}); err == nil {
			for _, each := range page.Items {
				got.listed[slices.Index(keys[:], each.Key)] = int(each.Size)
			}
		}
	case "delete":
		_, err = n.Objects.Delete(at, objects.Condition{}, false)
	case "rename":
		_, err = n.Objects.Rename(at, keys[r.from], objects.Condition{}, objects.Condition{})
	default:
		var w objects.Write
		if r.verb == "put if" && r.ifValue == 0 {
			w.If.NoneMatch = "*"
		} else if r.verb == "put if" {
			w.If.Match = fmt.Sprintf(`"%x"`, md5.Sum(contentOf(r.ifValue)))
		}
		_, err = n.Objects.Put(ctx, at, &w, body(contentOf(r.value)))
	}
	if errors.Is(err, fault.NoSuchKey) || errors.Is(err, fault.Precondition) {
		return reply{refused: r.verb != "get" && r.verb != "stat"}, nil
	}
	return got, err
}

// slowJournal leaves clients time to read a write that is not durable yet.
type slowJournal struct{ device.Queue }

func (q slowJournal) Do(requests []device.Request) error { return q.Start(requests).Wait() }

func (q slowJournal) Start(requests []device.Request) device.Pending {
	if len(requests) > 0 && requests[0].Op == device.WriteDurable {
		time.Sleep(500 * time.Microsecond)
	}
	return q.Queue.Start(requests)
}

// recorder collects the history of several clients that share keys.
type recorder struct {
	*world
	t             *testing.T
	clock, values atomic.Int64
	mu            sync.Mutex
	history       []porcupine.Operation
}

func (r *recorder) runClient(n *node, random *rand.Rand) {
	var seen registers
	for range 30 {
		in := request{
			verb: pick(random, "get", "get", "stat", "list", "delete", "rename", "put", "put if", "put if"),
			key:  random.IntN(len(seen)), from: random.IntN(len(seen)), value: 3900 + int(r.values.Add(1)),
		}
		if in.ifValue = seen[in.key]; in.verb == "stat" {
			in.key %= 2 // a path of several names is several requests
		}
		began := r.clock.Add(1)
		out, err := n.serve(r.t.Context(), in)
		if err != nil && (!r.machine.PowerIsCut() || errors.Is(err, errWrongBytes)) {
			r.t.Errorf("%+v: %v", in, err)
		}
		op := porcupine.Operation{Input: in, Output: out, Call: began, Return: r.clock.Add(1)}
		if err != nil {
			op.Output = reply{unknown: true}
		} else if in.verb == "list" {
			seen = out.listed
		}
		r.mu.Lock()
		r.history = append(r.history, op)
		r.mu.Unlock()
		if err != nil {
			return
		}
	}
}

// life runs the clients until the power is cut. A request that failed may have taken effect until the restart.
func (r *recorder) life() {
	n, err := r.start(r.t.Context())
	if err != nil {
		r.t.Fatal(err)
	}
	first := len(r.history)
	r.machine.CutPowerAfter(r.random.IntN(200))
	var all sync.WaitGroup
	for range 5 {
		random := rand.New(rand.NewPCG(r.random.Uint64(), 0))
		all.Go(func() { r.runClient(n, random) })
	}
	all.Wait()
	r.machine.CutPower()
	_ = n.stop() // it has no drives left
	r.machine.Crash()
	for i, op := range r.history[first:] {
		if op.Output.(reply).unknown {
			r.history[first+i].Return = r.clock.Load()
		}
	}
}

func TestConcurrentHistoriesAreLinearizableAcrossPowerCuts(t *testing.T) {
	for seed := range uint64(3) {
		r := &recorder{world: newWorld(seed, t.TempDir(), new(Events)), t: t}
		r.encrypt, r.queue = false, slowJournal{r.machine}
		if err := r.format(t.Context()); err != nil {
			t.Fatal(err)
		}
		for range 8 {
			r.life()
		}
		if !linearizable(r.history) {
			t.Fatalf("seed %d: no order of these requests explains their replies:\n%+v", seed, r.history)
		}
	}
}

func TestTheCheckerRefusesAReadThatACrashUndid(t *testing.T) {
	history := []porcupine.Operation{
		{Input: request{verb: "put", value: 7}, Output: reply{unknown: true}, Call: 1, Return: 4},
		{Input: request{verb: "get"}, Output: reply{value: 7}, Call: 2, Return: 3},
		{Input: request{verb: "list"}, Output: reply{}, Call: 5, Return: 6},
	}
	if !linearizable(history[:2]) || linearizable(history) {
		t.Error("the checker can't tell")
	}
}
