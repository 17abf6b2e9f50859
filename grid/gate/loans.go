package gate

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/disk/device"
)

const (
	// maxLoans bounds a head's loans that are open or being recalled.
	maxLoans = 1 << 16
	// maxRecalls bounds the recalls that a head has under way, so that they leave room for its other calls.
	maxRecalls = maxCalls / 8
)

// LoanID numbers the loans of one head, from 1.
type LoanID uint64

// Address names one opening of a drive. It is void once the head has closed the drive, or its session with that gate has
// ended. The zero value names none.
type Address struct {
	Node    string    `json:"node,omitempty"`
	Session sessionID `json:"session,omitzero"`
	Drive   uint32    `json:"drive,omitempty"`
}

// Loan is the right to use one stripe's space through a [Borrower].
type Loan struct {
	ID     LoanID    `json:"id"`
	Drives []Address `json:"drives"` // of each shard
}

// lending is a head's record of its loans.
type lending struct {
	recalls chan struct{} // has a token for each that is under way

	mu     sync.Mutex
	last   LoanID
	oldest LoanID            // no loan before it is open
	open   map[LoanID][]link // with the sessions that each may use
}

// Lend opens a loan on some drives of this queue, of which any may be nil. It reports false if
// there are too many loans. The loan must end with Settle or with Recall.
func (q *Queue) Lend(drives []device.Device) (Loan, bool) {
	loan := Loan{Drives: make([]Address, len(drives))}
	var links []link
	for i, dev := range drives {
		var l link
		switch d := dev.(type) {
		case *remoteDrive:
			l, loan.Drives[i] = d.link, Address{d.link.node, d.link.session, d.opening.Drive}
		case *localDrive:
			l, loan.Drives[i] = d.link, Address{d.link.node, d.link.session.id, d.id}
		}
		if l != nil && !slices.Contains(links, l) {
			links = append(links, l)
		}
	}
	l := &q.lending
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.open) >= maxLoans {
		return Loan{}, false
	}
	l.last++
	loan.ID, l.open[l.last] = l.last, links
	return loan, true
}

// Settle ends a loan whose borrower has said that it has no write under way, and that it will make no further use of it.
func (q *Queue) Settle(id LoanID) {
	l := &q.lending
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.open, id)
	for ; l.oldest <= l.last; l.oldest++ {
		if _, open := l.open[l.oldest]; open {
			break
		}
	}
}

// Recall ends a loan without its borrower, in the background. It calls free once no request of the loan can be carried
// out any more. A gate that can't be told has lost its session, and a drive opens again only when its requests have ended.
func (q *Queue) Recall(id LoanID, free func()) {
	l := &q.lending
	l.mu.Lock()
	links, oldest := l.open[id], l.oldest
	l.mu.Unlock()
	if q.options.Local != nil && q.options.Local.options.Defects.NoRecall {
		links = nil
	}
	go func() {
		l.recalls <- struct{}{}
		for _, session := range links {
			for err := session.recall(id, oldest); err != nil && !device.Away(err); err = session.recall(id, oldest) {
				pause.For(context.Background(), q.options.Timeouts.Ping)
			}
		}
		<-l.recalls
		free()
		q.Settle(id)
	}()
}

// Loans counts those that are open or being recalled.
func (q *Queue) Loans() int {
	q.lending.mu.Lock()
	defer q.lending.mu.Unlock()
	return len(q.lending.open)
}

func (l *remoteLink) recall(id, oldest LoanID) error {
	_, err := ask[struct{}](l, header{kind: kindRecall, offset: int64(id), span: int64(oldest)}, "")
	return err
}

func (l *localLink) recall(id, oldest LoanID) error {
	l.session.borrowed.recall(id, oldest)
	return nil
}

var errRecalled = errors.New("the head has recalled the loan")

// borrowed is what a gate knows of the loans of one session's head. A loan needs no announcing, as only the head
// can tell a borrower the session and the numbers of its drives.
type borrowed struct {
	mu       sync.Mutex
	oldest   LoanID          // all before it have ended
	recalled map[LoanID]bool // from oldest on
	running  map[LoanID]int  // counts the requests that are with the drives
	ended    *sync.Cond      // is told when one of those ends; nil until a recall has waited
}

// enter admits a request, which must leave again.
func (b *borrowed) enter(id LoanID) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if id < b.oldest || b.recalled[id] {
		return errRecalled
	}
	if b.running == nil {
		b.running = make(map[LoanID]int)
	}
	b.running[id]++
	return nil
}

func (b *borrowed) leave(id LoanID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.running[id]--; b.running[id] == 0 {
		delete(b.running, id)
	}
	if b.ended != nil {
		b.ended.Broadcast()
	}
}

// recall refuses a loan from now on, and waits for its requests. One that hangs ends when its drive is abandoned, and
// then the drive takes no other until it has been opened again.
func (b *borrowed) recall(id, oldest LoanID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ended == nil {
		b.ended, b.recalled = sync.NewCond(&b.mu), make(map[LoanID]bool)
	}
	if b.recalled[id] = true; oldest > b.oldest {
		b.oldest = oldest
		maps.DeleteFunc(b.recalled, func(id LoanID, _ bool) bool { return id < oldest })
	}
	for b.running[id] > 0 {
		b.ended.Wait()
	}
}
