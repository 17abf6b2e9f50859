package host

import (
	"sync"

	"github.com/basaltstore/basalt/grid/direct"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// maxLentReads bounds the reads that a connection has been lent and hasn't returned. Further ones are served by the head.
const maxLentReads = 4 * protocol.CallTags

// lentReads are the reads that a node's mount makes at the gates, by their numbers on one connection.
type lentReads struct {
	// lender is nil unless the peer is a node, since no other has a way to a gate, or may see a data key.
	lender direct.Lender

	mu   sync.Mutex
	last uint64
	open map[uint64]*direct.LentRead
}

// lendRead answers a read with a plan, and reports whether it could.
func (k *call) lendRead(h *handle, args *protocol.Read) bool {
	l := &k.lentReads
	l.mu.Lock()
	full := len(l.open) >= maxLentReads
	l.mu.Unlock()
	if !args.Direct || l.lender == nil || full {
		return false
	}
	lent := h.Lend(args.Offset, args.Length)
	if lent == nil {
		return false
	}
	read := direct.LendRead(l.lender, lent)
	if read == nil {
		return false
	}
	l.settle(protocol.Returned{Loan: k.loan}) // of an earlier attempt
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.last++; l.open == nil {
		l.open = map[uint64]*direct.LentRead{}
	}
	l.open[l.last], k.loan = read, l.last
	k.reply.Loan, k.reply.Text, read.Plan = l.last, read.Plan, ""
	return true
}

// settleUnsent ends a loan that the call's reply doesn't name after all.
func (k *call) settleUnsent() {
	if k.loan != 0 && (k.reply.Err != nil || k.reply.Loan != k.loan) {
		k.lentReads.settle(protocol.Returned{Loan: k.loan})
	}
}

func (l *lentReads) settle(returned ...protocol.Returned) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range returned {
		if read := l.open[r.Loan]; read != nil {
			delete(l.open, r.Loan)
			read.Settle(r.Damaged)
		}
	}
}

// recall ends those that are left when the connection and its calls have ended.
func (l *lentReads) recall() {
	for _, read := range l.open {
		read.Recall()
	}
}
