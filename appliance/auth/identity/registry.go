package identity

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// The reasons for which Lookup refuses a key. It may also fail with a fault.
var (
	ErrUnknownKey   = errors.New("the access key is unknown or has expired")
	ErrBadToken     = errors.New("the session token is not valid for this access key")
	ErrExpiredToken = errors.New("the temporary credentials have expired")
)

// Registry holds the current identities. It is safe for concurrent use.
type Registry struct {
	// Log, if it is set before the registry is used, hears why a directory gives no answer.
	Log *slog.Logger

	warnings rate.Sometimes
	doubts   rate.Sometimes
	current  atomic.Pointer[Set]
	previous atomic.Pointer[Set] // during a Swap
	sealKey  atomic.Pointer[SealKey]
	holders  holders
	now      func() time.Time
}

// NewRegistry returns a registry that starts with set. It has no temporary credentials until UseSealKey.
func NewRegistry(set *Set, now func() time.Time) *Registry {
	r := &Registry{now: now, warnings: rate.Sometimes{Interval: 10 * time.Second}, doubts: rate.Sometimes{Interval: time.Minute}}
	r.current.Store(set)
	return r
}

// Current returns the identities in force.
func (r *Registry) Current() *Set { return r.current.Load() }

// Swap puts a freshly compiled set in force for every request that begins from now on, and then calls
// settle, which may be nil. A tenant that comes back counts as removed until settle has returned, so
// that it never meets rules that were written without it. Calls must not overlap.
func (r *Registry) Swap(set *Set, settle func()) {
	old := r.Current()
	set.inherit(old)
	r.previous.Store(old)
	defer r.previous.Store(nil)
	r.current.Store(set)
	if settle != nil {
		settle()
	}
}

// Removed reports whether the owner of a bucket is no tenant at present. Nobody can reach
// such a bucket, and no rule changes it. Only the registry may decide this.
func (r *Registry) Removed(id record.TenantID) bool {
	if r.RemovedUnder(r.Current(), id) {
		return true
	}
	previous := r.previous.Load()
	return previous != nil && r.RemovedUnder(previous, id)
}

// RemovedUnder reports whether a tenant would be removed if another set were in force.
func (*Registry) RemovedUnder(set *Set, id record.TenantID) bool { return set.TenantByID(id) == nil }

// Lookup returns what an access key stands for; token is the session token, or empty. It may wait for a
// directory, so it is never called inside a transaction.
func (r *Registry) Lookup(ctx context.Context, accessKey, token string) (Credential, error) {
	if token != "" {
		return r.lookupSession(ctx, accessKey, token)
	}
	k := r.Current().keys[accessKey]
	if k == nil {
		return Credential{}, ErrUnknownKey
	}
	p, err := r.holder(ctx, k)
	if err != nil {
		return Credential{}, err
	}
	return Credential{Secret: k.Secret, Principal: p, KeyHash: k.hash}, nil
}

func (r *Registry) holder(ctx context.Context, k *key) (*Principal, error) {
	switch {
	case !k.Expires.IsZero() && !r.now().Before(k.Expires):
		return nil, ErrUnknownKey
	case k.principal != nil:
		return k.principal, nil
	}
	p, err := r.federatedUser(ctx, k.tenant, k.federated)
	if err != nil {
		return nil, err
	}
	if owns, err := r.owns(p, k); err != nil {
		return nil, err
	} else if !owns {
		r.logIgnoredName("a key is refused, as its user's name has passed to another entry of the directory; replace the key, or set the user's uuid",
			"tenant", k.tenant.Name, "user", k.federated, "uuid", p.UUID)
		return nil, errNotInDirectory
	}
	return p, nil
}

// owns reports whether a federated user is the one to whom a key was given, rather than a later holder of the name.
func (r *Registry) owns(p *Principal, k *key) (bool, error) {
	if k.uuid != "" {
		return strings.EqualFold(k.uuid, p.UUID), nil
	}
	return r.admits(string(k.tenant.ID)+"/key/"+k.Access+"/"+policy.FoldCase(k.federated), Holder{ID: p.proof})
}

// logIgnoredName logs why a name in a directory brings no rights. The rate of these lines is limited.
func (r *Registry) logIgnoredName(message string, args ...any) {
	if r.Log != nil {
		r.doubts.Do(func() { r.Log.Warn(message, args...) })
	}
}

func (r *Registry) federatedUser(ctx context.Context, t *Tenant, name string) (*Principal, error) {
	if t.directory == nil {
		return nil, errNotInDirectory
	}
	found, err := t.directory.person(ctx, name, r.now)
	if err != nil {
		return nil, r.logDirectoryError(t, err)
	}
	return r.federatedPrincipal(t, found), nil
}

// logDirectoryError logs the cause of a directory's failure, which the client isn't told, and returns the error.
func (r *Registry) logDirectoryError(t *Tenant, err error) error {
	if failure, ok := errors.AsType[*DirectoryError](err); ok && r.Log != nil {
		r.warnings.Do(func() {
			r.Log.Warn("a directory gives no answer, so its users are refused", "tenant", t.Name, "cause", failure.Cause)
		})
	}
	return err
}

func (r *Registry) federatedPrincipal(t *Tenant, found *person) *Principal {
	p := t.principal(policy.FederatedUser, found.name, found.uuid)
	p.Aliases, p.FederatedGroups, p.DenyOnlyGroups, p.proof = found.aliases, found.groups, found.denyOnly, found.proof
	for key, entry := range found.holders {
		if t.federated[key] == nil || r.admitsGroup(t, key, entry) {
			continue
		}
		p.FederatedGroups = slices.DeleteFunc(slices.Clone(p.FederatedGroups), func(name string) bool { return name == key })
		p.DenyOnlyGroups = append(slices.Clip(p.DenyOnlyGroups), key)
	}
	for _, key := range p.FederatedGroups {
		if g := t.federated[key]; g != nil {
			p.MemberOf = append(p.MemberOf, g)
		}
	}
	for _, key := range p.DenyOnlyGroups {
		if g := t.federated[key]; g != nil {
			p.MemberOf = append(p.MemberOf, g.onlyDenies())
		}
	}
	for _, key := range found.ambiguous {
		if t.federated[key] != nil {
			r.logIgnoredName("several groups of the directory share a name, so its policy allows nothing; declare the group by its distinguished name",
				"tenant", t.Name, "group", key)
		}
	}
	return p
}

// admitsGroup reports whether a declared group's policy may allow anything to the members of an entry.
func (r *Registry) admitsGroup(t *Tenant, key string, entry Holder) bool {
	admitted, err := r.admits(string(t.ID)+"/group/"+t.directory.server.GroupBase+"/"+key, entry)
	if !admitted && err == nil {
		r.logIgnoredName("a group's name has passed to another branch of the directory, so its policy allows nothing; declare the group by its distinguished name",
			"tenant", t.Name, "group", key)
	}
	return admitted
}

// Find returns the principal that a tenant knows as "root", "NAME", "user/NAME" or "federated-user/NAME".
func (r *Registry) Find(ctx context.Context, t *Tenant, name string) (*Principal, error) {
	if name == "root" {
		return t.root, nil
	}
	if federated, ok := strings.CutPrefix(name, "federated-user/"); ok {
		return r.federatedUser(ctx, t, federated)
	}
	if p := t.users[strings.TrimPrefix(name, "user/")]; p != nil {
		return p, nil
	}
	return nil, fault.Newf(fault.InvalidArgument, "the tenant %s has no user %q", t.Name, name)
}

// NewKey returns a random pair of keys with the lengths of Amazon's.
func NewKey() Key {
	var secret [30]byte
	_, _ = rand.Read(secret[:]) // never fails
	return Key{Access: rand.Text()[:20], Secret: base64.StdEncoding.EncodeToString(secret[:])}
}
