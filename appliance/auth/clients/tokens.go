package clients

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	// MaxNameBytes bounds a client's name.
	MaxNameBytes = 32

	maxTokens = 2 * MaxClients
	// An expired token is remembered for this long, so that its refusal can name the cause.
	tokenMemory = 7 * 24 * time.Hour
)

// token is the record of one. Of its secret, only the digest is stored.
type token struct {
	tenant  record.TenantID
	expires time.Time
	// usedBy and usedKey are those of the client that has spent it.
	usedBy, usedKey string
}

func tokenKey(secret []byte) []byte {
	digest := sha256.Sum256(secret)
	return tokenKind.key(string(digest[:]))
}

func (t token) encode() []byte {
	return wire.AppendBytes(wire.AppendBytes(wire.AppendInt(wire.AppendBytes(nil, t.tenant), t.expires.UnixMilli()), t.usedBy), t.usedKey)
}

func decodeToken(value []byte) (token, error) {
	r := wire.NewReader(value)
	t := token{tenant: record.TenantID(r.Text()), expires: time.UnixMilli(r.Int()).UTC(), usedBy: r.Text(), usedKey: r.Text()}
	return t, r.End()
}

// AddToken records a random secret that admits one client of a tenant, and forgets the tokens that expired long ago.
func (r *Registry) AddToken(secret []byte, tenant record.TenantID, lifetime time.Duration) error {
	return r.update(func(tx *store.Tx) error {
		now, valid := r.now(), 0
		var old, dead []string
		err := tokenKind.each(tx, func(digest string, value []byte) error {
			switch t, err := decodeToken(value); {
			case err != nil || now.Sub(t.expires) > tokenMemory:
				old = append(old, digest)
			case !now.Before(t.expires):
				dead = append(dead, digest)
			default:
				valid++
			}
			return nil
		})
		if err != nil {
			return err
		}
		if valid >= maxTokens {
			return fault.Newf(fault.InvalidRequest, "there are %d tokens for clients that haven't expired, which is the limit", maxTokens)
		}
		if valid+len(dead) >= maxTokens {
			old = append(old, dead...)
		}
		for _, digest := range old {
			tx.Delete(tokenKind.key(digest))
		}
		tx.Put(tokenKey(secret), token{tenant: tenant, expires: now.Add(lifetime)}.encode())
		return nil
	})
}

// Application is a machine's request to become a client.
type Application struct {
	Secret []byte
	Key    string
	// Name is the one that it wants. If another client has that, it gets a number after it, unless Exact is set.
	Name  string
	Exact bool
	// HeldName and HeldKey are those of a client that the machine has proved to be, if any.
	HeldName, HeldKey string
}

// Admit spends a token. The machine that has spent it may repeat the call for as long as it is a client.
// A machine that is a client of the token's tenant already stays that client.
func (r *Registry) Admit(a Application) (c Client, err error) {
	err = r.update(func(tx *store.Tx) error {
		t, err := r.loadToken(tx, a.Secret)
		if err != nil {
			return err
		}
		if t.usedBy != "" {
			c, err = repeat(tx, t, a)
			return err
		}
		if !r.now().Before(t.expires) {
			return fault.Newf(fault.Denied, "the token has expired: it was valid until %s", t.expires.Format(time.RFC3339))
		}
		if c, err = r.enrol(tx, t.tenant, a); err != nil {
			return err
		}
		t.usedBy, t.usedKey = c.Name, c.Key
		tx.Put(tokenKey(a.Secret), t.encode())
		return nil
	})
	return c, err
}

func (r *Registry) loadToken(tx *store.Tx, secret []byte) (token, error) {
	value, err := tx.Get(tokenKey(secret))
	if err != nil {
		return token{}, err
	}
	if value == nil {
		return token{}, fault.New(fault.Denied, "the token is unknown: it is not one for a mount, or it expired long ago")
	}
	t, err := decodeToken(value)
	if err == nil && r.removed(t.tenant) {
		err = fault.New(fault.Denied, "the token's tenant has been removed")
	}
	return t, err
}

// repeat answers a machine whose reply was lost. A token can't undo a revocation.
func repeat(tx *store.Tx, t token, a Application) (Client, error) {
	c, err := find(tx, t.usedBy, t.usedKey)
	if err == nil && (c.Name == "" || c.Key != a.Key && c.Key != a.HeldKey) {
		return Client{}, fault.Newf(fault.Denied, "the token has already been used, by the client %s", t.usedBy)
	}
	return c, err
}

func (r *Registry) enrol(tx *store.Tx, tenant record.TenantID, a Application) (Client, error) {
	switch held, err := find(tx, a.HeldName, a.HeldKey); {
	case err != nil:
		return Client{}, err
	case held.Tenant == tenant:
		return held, nil
	case held.Name != "":
		return Client{}, fault.Newf(fault.Denied, "the state directory is that of %s, a client of another tenant: give each tenant a directory of its own", held.Name)
	}
	taken := map[string]bool{}
	err := clientKind.each(tx, func(name string, _ []byte) error {
		taken[name] = true
		return nil
	})
	switch {
	case err != nil:
		return Client{}, err
	case len(taken) >= MaxClients:
		return Client{}, fault.Newf(fault.Denied, "there are %d clients, which is the limit: revoke those that are gone", MaxClients)
	case a.Exact && taken[a.Name]:
		return Client{}, fault.Newf(fault.Denied, "the name %s is taken: choose another, or revoke the client that has it", a.Name)
	}
	c := Client{Name: a.Name, Key: a.Key, Tenant: tenant, Admitted: r.now().UTC().Truncate(time.Second)}
	for number := 2; taken[c.Name]; number++ {
		suffix := fmt.Sprint("-", number)
		c.Name = strings.TrimRight(a.Name[:min(len(a.Name), MaxNameBytes-len(suffix))], "-") + suffix
	}
	tx.Put(clientKind.key(c.Name), c.encode())
	return c, nil
}
