package trust

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

const singleFile = "single.json"

// Single is the authority of a machine that is no node, and serves clients. The pool holds it.
type Single struct {
	Grid         string    `json:"grid"`
	Pool         string    `json:"pool"`
	Authority    Authority `json:"authority"`
	AuthorityKey Key       `json:"authority_key"`
}

// NewSingle makes an authority for a pool.
func NewSingle(pool string) (Single, error) {
	id, err := NewGrid(pool, "single")
	if err != nil {
		return Single{}, err
	}
	return Single{id.Grid, id.Pool, id.Authority, id.AuthorityKey}, nil
}

// Identity returns one under this authority, with a new key and a new secret.
func (s Single) Identity(name string) (*Identity, error) {
	id := &Identity{Grid: s.Grid, Pool: s.Pool, Authority: s.Authority, AuthorityKey: s.AuthorityKey, Secret: make([]byte, secretBytes)}
	rand.Read(id.Secret)
	return id.NewNode(name)
}

// SaveSingle keeps a copy of the pool's authority for NewGrid.
func (f Folder) SaveSingle(s Single) error {
	data, err := json.MarshalIndent(s, "", "\t")
	if err != nil {
		return err
	}
	return WriteFile(f.path(singleFile), data)
}

// NewGrid makes a grid of a single machine's pool, and returns the identity of its first node. If the
// machine has served clients, the grid takes over its authority and its id, so that they go on working.
func (f Folder) NewGrid(pool, name string) (*Identity, error) {
	var s Single
	data, err := os.ReadFile(f.path(singleFile))
	if err == nil {
		err = json.Unmarshal(data, &s)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist), err == nil && s.Pool != pool:
		return NewGrid(pool, name)
	case err != nil:
		return nil, fmt.Errorf("%s is unusable, and a run of `basalt serve` writes it again: %w", f.path(singleFile), err)
	}
	return s.Identity(name)
}
