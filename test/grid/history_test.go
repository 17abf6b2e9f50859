package grid

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/basaltstore/basalt/test/harness"
)

// value identifies the bytes of one PUT. No two PUTs have the same.
type value uint64

const absent value = 0

// call is one request for a key. A write of absent is a DELETE.
type call struct {
	node, key    string
	write        bool
	value        value // written or read
	inDoubt      bool  // a write that may take effect at any time after it began, or never
	began, ended time.Duration
}

// history is what clients have seen. It is safe for concurrent use.
type history struct {
	mu    sync.Mutex
	calls []call
}

func (h *history) add(c call) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.calls = append(h.calls, c)
}

func (h *history) all() []call {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clip(h.calls)
}

// register is the state of one key.
type register struct {
	value value
	// lateDeletes counts the DELETEs in doubt that have yet to take effect.
	lateDeletes int
}

func (r register) step(c call) (legal bool, next register) {
	switch {
	case c.write && c.inDoubt && c.value == absent:
		r.lateDeletes++
	case c.write:
		r.value = c.value
	case c.value == absent && r.value != absent && r.lateDeletes > 0:
		r = register{absent, r.lateDeletes - 1}
	case c.value != r.value:
		return false, r
	}
	return true, r
}

// linearizable checks the calls for one key. Calls without an end would make the search exponential, so those in doubt get
// one. A PUT that nobody has read is left out, and any other ends with its first reader. A DELETE waits in the register.
func linearizable(calls []call) porcupine.CheckResult {
	firstRead := map[value]time.Duration{}
	for _, c := range calls {
		if at, seen := firstRead[c.value]; !c.write && (!seen || c.ended < at) {
			firstRead[c.value] = c.ended
		}
	}
	var operations []porcupine.Operation
	for _, c := range calls {
		switch at, seen := firstRead[c.value]; {
		case !c.inDoubt:
		case c.value == absent:
			c.ended = c.began
		case seen:
			c.ended = max(c.began, at)
		default:
			continue
		}
		operations = append(operations, porcupine.Operation{Input: c, Call: int64(c.began), Return: int64(c.ended)})
	}
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Init: func() any { return register{} },
		Step: func(state, input, _ any) (bool, any) { return state.(register).step(input.(call)) },
	}, operations, harness.Patience)
}

func (h *history) byKey() map[string][]call {
	all := map[string][]call{}
	for _, c := range h.all() {
		all[c.key] = append(all[c.key], c)
	}
	return all
}

// check fails the test unless the history of every key is linearizable.
func (h *history) check(t testing.TB) {
	t.Helper()
	for key, calls := range h.byKey() {
		if result := linearizable(calls); result != porcupine.Ok {
			slices.SortFunc(calls, func(a, b call) int { return cmp.Compare(a.began, b.began) })
			var text strings.Builder
			for _, c := range calls {
				fmt.Fprintf(&text, "%+v\n", c)
			}
			t.Fatalf("the check of the history of %s gave %s:\n%s", key, result, &text)
		}
	}
}

func TestTheCheckerTellsLegalHistoriesFromOthers(t *testing.T) {
	put := func(v value) call { return call{write: true, value: v} }
	doubt := func(v value) call { return call{write: true, value: v, inDoubt: true} }
	get := func(v value) call { return call{value: v} }
	for name, test := range map[string]struct {
		calls []call
		want  porcupine.CheckResult
	}{
		"a late PUT":                {[]call{doubt(1), put(2), get(2), get(1)}, porcupine.Ok},
		"a PUT that never happened": {[]call{put(1), doubt(2), get(1)}, porcupine.Ok},
		"a late DELETE":             {[]call{doubt(absent), put(1), get(1), get(absent), get(absent)}, porcupine.Ok},
		"an old value":              {[]call{put(1), put(2), get(1)}, porcupine.Illegal},
		"a false 404":               {[]call{put(1), get(absent), doubt(absent)}, porcupine.Illegal},
		"a PUT that is undone":      {[]call{put(1), doubt(2), get(2), get(1)}, porcupine.Illegal},
		"a PUT that happens twice":  {[]call{doubt(1), get(1), put(2), get(1)}, porcupine.Illegal},
		"a DELETE that does so":     {[]call{doubt(absent), put(1), get(absent), put(2), get(absent)}, porcupine.Illegal},
		"a value from the future":   {[]call{get(1), doubt(1)}, porcupine.Illegal},
	} {
		for i := range test.calls {
			test.calls[i].began, test.calls[i].ended = time.Duration(2*i), time.Duration(2*i+1)
		}
		if got := linearizable(test.calls); got != test.want {
			t.Errorf("%s: got %s, want %s", name, got, test.want)
		}
	}
}
