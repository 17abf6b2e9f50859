package admin

import (
	"crypto/rand"
	"maps"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/api"
)

const (
	ticketLife = time.Minute
	maxTickets = 1000
)

// Tickets lets a browser download without the token, which a link can't carry in a header and
// must not carry in its URL. The zero value is ready.
type Tickets struct {
	mu   sync.Mutex
	open map[string]ticket
}

type ticket struct {
	object  api.Object
	expires time.Time
}

// Issue returns a random word that stands for an object, once.
func (t *Tickets) Issue(object api.Object, now time.Time) (string, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.open, func(_ string, old ticket) bool { return now.After(old.expires) })
	if len(t.open) >= maxTickets {
		return "", fault.Newf(fault.SlowDown, "%d download links are unused; wait a minute", maxTickets)
	}
	if t.open == nil {
		t.open = map[string]ticket{}
	}
	word := rand.Text()
	t.open[word] = ticket{object, now.Add(ticketLife)}
	return word, nil
}

// Redeem uses a ticket up.
func (t *Tickets) Redeem(word string, now time.Time) (api.Object, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found, ok := t.open[word]
	delete(t.open, word)
	if !ok || now.After(found.expires) {
		return api.Object{}, fault.New(fault.Denied, "this link has been used or has expired")
	}
	return found.object, nil
}
