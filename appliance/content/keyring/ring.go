package keyring

import (
	"bytes"
	"crypto/cipher"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/fault"
	"github.com/basaltstore/basalt/appliance/store"
	"github.com/basaltstore/basalt/appliance/table"
)

const (
	nonceSize   = 12
	wrappedSize = checkSize + HeaderSize + len(Key{}) + 16
)

// Ring holds a pool's data keys, which are stored wrapped under the master key.
// The first is made at the first encrypted write, so a pool that has never had
// one takes any master key. It is safe for concurrent use.
type Ring struct {
	db    *store.Store
	mu    sync.Mutex // held while the stored keys change
	state atomic.Pointer[unlocked]
}

// unlocked is immutable.
type unlocked struct {
	master  Key
	data    map[uint64]Key
	current uint64 // zero before the first data key
}

// NewRing returns the ring of the pool that db describes, locked.
func NewRing(db *store.Store) *Ring { return &Ring{db: db} }

// Unlocked reports whether Use has succeeded.
func (r *Ring) Unlocked() bool { return r.state.Load() != nil }

// Use unwraps the data keys with any of keys. If some weren't under the first,
// it wraps them all under that one and adds a new data key, so that the older
// master key and old metadata together reveal nothing that is written later.
func (r *Ring) Use(keys Keys) error {
	if len(keys) == 0 {
		return errNoMaster()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var state *unlocked
	var rotated bool
	err := r.db.View(func(tx *store.Tx) (err error) {
		state, rotated, err = unwrapAll(tx, keys)
		return err
	})
	if err != nil {
		return err
	}
	if rotated {
		return r.extend(*state)
	}
	r.state.Store(state)
	return nil
}

func unwrapAll(tx *store.Tx, keys Keys) (state *unlocked, rotated bool, err error) {
	state = &unlocked{master: keys[0], data: make(map[uint64]Key)}
	cursor := tx.Scan(table.Keys.Key(), table.End(table.Keys.Key()))
	defer cursor.Close()
	for cursor.Next() {
		name, wrapped := cursor.Key(), cursor.Value()
		if len(name) != 9 || len(wrapped) != wrappedSize {
			return nil, false, errDamaged()
		}
		fingerprint := wrapped[:checkSize]
		i := slices.IndexFunc(keys, func(k Key) bool { return bytes.Equal(k.fingerprint(), fingerprint) })
		if i < 0 {
			return nil, false, fault.Newf(fault.KeyUnavailable,
				"the pool is encrypted under the master key with the fingerprint %x, but the key given is %s",
				fingerprint, keys[0])
		}
		state.current = binary.BigEndian.Uint64(name[1:])
		if state.data[state.current], err = keys[i].unwrap(name, wrapped[checkSize:]); err != nil {
			return nil, false, err
		}
		rotated = rotated || i > 0
	}
	return state, rotated, cursor.Err()
}

// extend adds a data key, and stores them all durably under the state's master key.
func (r *Ring) extend(state unlocked) error {
	state.current++
	state.data = maps.Clone(state.data)
	state.data[state.current] = NewKey()
	err := r.db.Update(func(tx *store.Tx) error {
		tx.Freeing() // a full pool must not keep a leaked key in use
		for id, key := range state.data {
			name := table.Keys.Key(id)
			tx.Put(name, state.master.wrap(name, key))
		}
		return nil
	})
	if err == nil {
		r.state.Store(&state)
	}
	return err
}

func (k Key) wrap(name []byte, data Key) []byte {
	aead, header := k.Derive()
	return aead.Seal(slices.Concat(k.fingerprint(), header[:]), make([]byte, nonceSize), data[:], name)
}

func (k Key) unwrap(name, wrapped []byte) (Key, error) {
	aead, err := k.Recover(Header(wrapped))
	if err != nil {
		return Key{}, errDamaged()
	}
	data, err := aead.Open(nil, make([]byte, nonceSize), wrapped[HeaderSize:], name)
	if err != nil {
		return Key{}, errDamaged()
	}
	return Key(data), nil
}

// Current returns the data key for new runs, and its id. Don't call it inside a transaction.
func (r *Ring) Current() (uint64, Key, error) {
	state := r.state.Load()
	if state == nil {
		return 0, Key{}, errNoMaster()
	}
	if state.current == 0 {
		r.mu.Lock()
		defer r.mu.Unlock()
		if state = r.state.Load(); state.current == 0 {
			if err := r.extend(*state); err != nil {
				return 0, Key{}, err
			}
			state = r.state.Load()
		}
	}
	return state.current, state.data[state.current], nil
}

// Recover returns the cipher that the data key id derived with header.
func (r *Ring) Recover(id uint64, header Header) (cipher.AEAD, error) {
	state := r.state.Load()
	if state == nil {
		return nil, errNoMaster()
	}
	aead, err := state.data[id].Recover(header)
	if err != nil {
		return nil, errDamaged()
	}
	return aead, nil
}

func errNoMaster() error {
	return fault.New(fault.KeyUnavailable, "encryption needs the master key, which is missing or is not this pool's")
}

func errDamaged() error {
	return fault.New(fault.Damaged, "the record of a data key is missing or damaged")
}
