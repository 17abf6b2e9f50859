package simulation

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/anishathalye/porcupine"
)

// No request spans two folders, so each has a history of its own.
const (
	folders       = 8
	keysPerFolder = 3
)

// etags is the state of a folder: the ETag of each key, or nothing. No two bodies have the same.
type etags [keysPerFolder]string

type verb string

const (
	get      verb = "get"
	list     verb = "list"
	put      verb = "put"
	putIf    verb = "put if"
	complete verb = "complete upload"
	remove   verb = "delete"
	rename   verb = "rename"
)

func (v verb) writes() bool { return v != get && v != list }

type request struct {
	verb        verb
	folder, key int
	from        int    // the source of a rename
	etag        string // of what is written
	ifETag      string // the condition of a put; nothing stands for If-None-Match
}

type reply struct {
	etag    string
	listed  etags
	refused bool
	unknown bool // it may have taken effect or not
}

// step returns the state after a request, and the reply that it calls for.
func (s etags) step(r request) (etags, reply) {
	switch {
	case r.verb == get:
		return s, reply{etag: s[r.key]}
	case r.verb == list:
		return s, reply{listed: s}
	case r.verb == rename && s[r.from] == "", r.verb == putIf && s[r.key] != r.ifETag:
		return s, reply{refused: true}
	case r.verb == rename:
		s[r.from], s[r.key] = "", s[r.from]
	default:
		s[r.key] = r.etag
	}
	return s, reply{}
}

// span says when a request ran, by the history's clock, and in which head's term.
type span struct {
	call, end int64
	term      uint64
}

type operation struct {
	span
	request request
	reply   reply
}

func (o operation) String() string {
	r := o.request
	return fmt.Sprintf("%d-%d term %d: %s %d %.6s (from %d, if %.6q) -> %.6s %.6s refused %t unknown %t",
		o.call, o.end, o.term, r.verb, r.key, r.etag, r.from, r.ifETag, o.reply.etag, o.reply.listed, o.reply.refused, o.reply.unknown)
}

// history is all that the clients have asked and been told.
type history struct {
	clock atomic.Int64

	mu         sync.Mutex
	operations [folders][]operation
	pending    map[int64]operation // the writes under way, by their call
	writes     []span              // the acknowledged puts, in the order of their ends
}

func (h *history) now() int64 { return h.clock.Add(1) }

// begin notes a request, and returns the function that notes its reply.
func (h *history) begin(term uint64, r request) (end func(reply)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	op := operation{span{h.now(), math.MaxInt64, term}, r, reply{unknown: true}}
	if h.pending == nil {
		h.pending = map[int64]operation{}
	}
	if r.verb.writes() {
		h.pending[op.call] = op
	}
	return func(got reply) {
		h.mu.Lock()
		defer h.mu.Unlock()
		op.end, op.reply = h.now(), got
		delete(h.pending, op.call)
		if r.verb.writes() || !got.unknown {
			h.operations[r.folder] = append(h.operations[r.folder], op)
		}
	}
}

// wrote notes that a head has acknowledged a put.
func (h *history) wrote(term uint64, call int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.writes = append(h.writes, span{call, h.now(), term})
}

func (h *history) lastWrite() span {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.writes) == 0 {
		return span{}
	}
	return h.writes[len(h.writes)-1]
}

// settledAt returns by when a write of unknown outcome has taken effect, if it ever does. The journal has one
// order, so that is when a later head acknowledges a put, or the same head one that began after it had failed.
func (h *history) settledAt(unknown span) int64 {
	for _, w := range h.writes {
		if w.term > unknown.term || w.term == unknown.term && w.call > unknown.end {
			return w.end
		}
	}
	return math.MaxInt64
}

// settled returns each folder's operations so far, with those of unknown outcome lasting until they were settled.
func (h *history) settled() (all [folders][]operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for folder := range all {
		all[folder] = slices.Clone(h.operations[folder])
	}
	for _, op := range h.pending {
		all[op.request.folder] = append(all[op.request.folder], op)
	}
	for folder, operations := range all {
		for i, op := range operations {
			if op.reply.unknown {
				operations[i].end = h.settledAt(op.span)
			}
		}
		all[folder] = slices.DeleteFunc(operations, func(op operation) bool { return op.end < op.call })
	}
	return all
}

// check fails unless the history so far is linearizable. The clients may go on meanwhile.
func (h *history) check() error {
	for folder, operations := range h.settled() {
		if around := findViolation(operations); around != nil {
			var lines strings.Builder
			for _, op := range around {
				fmt.Fprintln(&lines, op)
			}
			return fmt.Errorf("%w in folder %d:\n%s", errNotLinearizable, folder, &lines)
		}
	}
	return nil
}

// findViolation returns the operations around the first that can't be explained, or nil if all can.
func findViolation(operations []operation) []operation {
	model := porcupine.NondeterministicModel{
		Init: func() []any { return []any{etags{}} },
		Step: func(state, input, output any) []any {
			switch next, want := state.(etags).step(input.(request)); {
			case output.(reply).unknown:
				return []any{state, next}
			case output.(reply) == want:
				return []any{next}
			}
			return nil
		},
	}
	slices.SortFunc(operations, func(a, b operation) int { return int(a.call - b.call) })
	converted := make([]porcupine.Operation, len(operations))
	for i, op := range operations {
		converted[i] = porcupine.Operation{Input: op.request, Output: op.reply, Call: op.call, Return: op.end}
	}
	if porcupine.CheckOperations(model.ToModel(), converted) {
		return nil
	}
	_, info := porcupine.CheckOperationsVerbose(model.ToModel(), converted, 0)
	explained := 0
	for _, order := range info.PartialLinearizations()[0] {
		explained = max(explained, len(order))
	}
	return operations[max(0, explained-20):min(len(operations), explained+10)]
}
