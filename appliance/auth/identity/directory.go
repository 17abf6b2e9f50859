package identity

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
)

// The limits on the use of a directory.
const (
	DefaultRefresh = time.Minute

	retryAfter     = time.Second // how long a failure is remembered
	maxPeople      = 10000       // answers kept
	maxConnections = 8           // for lookups, and as many again for sign-ins
	maxNameBytes   = 256
	maxPassword    = 1024
)

var (
	errNotInDirectory = fault.New(fault.Denied, "the user is not in the directory")
	errWrongPassword  = fault.New(fault.Denied, "the user name or the password is wrong")
)

// person is what a directory says about a user.
type person struct {
	name, uuid, dn string
	aliases        []string // the entry's other names
	proof          string   // an id that the directory never gives to another entry; empty if it has none
	membership
}

// directory remembers an LDAP server's answers for a bounded time. It never serves an older one: while the
// server can't be reached, its users are turned away.
type directory struct {
	server server
	// Sign-ins have connections of their own. Anybody can attempt one, so they must not hold up the lookups of
	// users who have signed in.
	lookups, signIns chan struct{}

	mu      sync.Mutex
	answers map[string]*answer
}

// answer is one lookup. Its other fields may be read once done is closed.
type answer struct {
	done    chan struct{}
	person  *person
	err     error
	expires time.Time
}

func newDirectory(c LDAPConfig) (*directory, error) {
	s, err := newServer(c)
	return &directory{
		server: s, answers: map[string]*answer{},
		lookups: make(chan struct{}, maxConnections), signIns: make(chan struct{}, maxConnections),
	}, err
}

func (d *directory) sameAs(other *directory) bool {
	return reflect.DeepEqual(d.server.LDAPConfig, other.server.LDAPConfig)
}

// person returns a user's entry and groups. Concurrent callers share one lookup.
func (d *directory) person(ctx context.Context, name string, now func() time.Time) (*person, error) {
	asked := now()
	d.mu.Lock()
	a := d.answers[policy.FoldCase(name)]
	if a == nil || a.stale(asked) {
		a = &answer{done: make(chan struct{})}
		d.remember(name, a)
		go d.lookUp(context.WithoutCancel(ctx), a, name, asked, now)
	}
	d.mu.Unlock()
	select {
	case <-a.done:
		return a.person, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (a *answer) stale(now time.Time) bool {
	select {
	case <-a.done:
		return !now.Before(a.expires)
	default:
		return false
	}
}

func (d *directory) remember(name string, a *answer) {
	for other := range d.answers {
		if len(d.answers) < maxPeople {
			break
		}
		delete(d.answers, other)
	}
	d.answers[policy.FoldCase(name)] = a
}

func (d *directory) lookUp(ctx context.Context, a *answer, name string, asked time.Time, now func() time.Time) {
	defer close(a.done)
	a.person, a.err = d.ask(ctx, d.lookups, name, "")
	a.expires = asked.Add(d.server.Refresh)
	if errors.Is(a.err, fault.Unavailable) {
		a.expires = now().Add(min(retryAfter, d.server.Refresh))
	}
}

func (d *directory) signIn(ctx context.Context, name, password string, now func() time.Time) (*person, error) {
	// To LDAP, a bind with no password is an anonymous one, and it succeeds.
	if name == "" || len(name) > maxNameBytes || password == "" || len(password) > maxPassword {
		return nil, errWrongPassword
	}
	a := &answer{done: make(chan struct{}), expires: now().Add(d.server.Refresh)}
	if a.person, a.err = d.ask(ctx, d.signIns, name, password); errors.Is(a.err, errNotInDirectory) {
		return nil, errWrongPassword
	}
	if a.err == nil {
		close(a.done)
		d.mu.Lock()
		defer d.mu.Unlock()
		d.remember(a.person.name, a)
	}
	return a.person, a.err
}

func (d *directory) ask(ctx context.Context, slots chan struct{}, name, password string) (*person, error) {
	ctx, cancel := context.WithTimeout(ctx, directoryTimeout)
	defer cancel()
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
		return d.server.find(ctx, name, password)
	case <-ctx.Done():
		return nil, &DirectoryError{ctx.Err()}
	}
}

// DirectoryError means that a directory gave no answer. Its message is for clients, and Cause for the admin.
type DirectoryError struct{ Cause error }

func (e *DirectoryError) Error() string { return "the tenant's directory is unavailable" }

// Unwrap returns fault.Unavailable.
func (e *DirectoryError) Unwrap() error { return fault.Unavailable }
