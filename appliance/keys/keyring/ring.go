package keyring

import (
	"bytes"
	"crypto/cipher"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/store"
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
	// locked has, for each data key that none of the given keys unwraps, its master key's fingerprint.
	locked map[uint64]string
}

// missing returns an error if the data key id is under a master key that was not given.
func (u *unlocked) missing(id uint64, what string) error {
	fingerprint, locked := u.locked[id]
	if !locked {
		return nil
	}
	return fault.Newf(fault.KeyUnavailable,
		"%s is encrypted under the master key with the fingerprint %x, but the key given is %s", what, fingerprint, u.master)
}

// NewRing returns the ring of the pool that db describes, locked.
func NewRing(db *store.Store) *Ring { return &Ring{db: db} }

// Unlocked reports whether Use has succeeded.
func (r *Ring) Unlocked() bool { return r.state.Load() != nil }

// Use unwraps the data keys with any of keys, which must open the newest. If some
// weren't under the first, it wraps them under that one and adds a new data key, so that
// the older master key and old metadata together reveal nothing that is written later.
// If that can't be stored, the ring is unlocked all the same.
func (r *Ring) Use(keys Keys) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	state, rotated, err := r.load(keys)
	if err == nil {
		err = state.missing(state.current, "the pool")
	}
	if err != nil {
		return err
	}
	if rotated {
		if err = r.extend(*state); err == nil {
			return nil
		}
	}
	r.state.Store(state)
	return err
}

// Replace makes the first of keys the master key of a pool whose own is lost, and reports whether
// that was needed. The lost key's data keys stay stored, so Use opens them if it is ever found.
func (r *Ring) Replace(keys Keys) (needed bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	state, _, err := r.load(keys)
	if err != nil || state.missing(state.current, "the pool") == nil {
		return false, err
	}
	return true, r.extend(*state)
}

func (r *Ring) load(keys Keys) (state *unlocked, rotated bool, err error) {
	if len(keys) == 0 {
		return nil, false, errNoMaster()
	}
	err = r.db.View(func(tx *store.Tx) (err error) {
		state, rotated, err = unwrapAll(tx, keys)
		return err
	})
	return state, rotated, err
}

func unwrapAll(tx *store.Tx, keys Keys) (state *unlocked, rotated bool, err error) {
	state = &unlocked{master: keys[0], data: make(map[uint64]Key), locked: make(map[uint64]string)}
	cursor := tx.Scan(table.Keys.Key(), table.End(table.Keys.Key()))
	defer cursor.Close()
	for cursor.Next() {
		name, wrapped := cursor.Key(), cursor.Value()
		if len(name) != 9 || len(wrapped) != wrappedSize {
			return nil, false, errDamaged()
		}
		fingerprint := wrapped[:checkSize]
		i := slices.IndexFunc(keys, func(k Key) bool { return bytes.Equal(k.fingerprint(), fingerprint) })
		state.current = binary.BigEndian.Uint64(name[1:])
		if i < 0 {
			state.locked[state.current] = string(fingerprint)
			continue
		}
		if state.data[state.current], err = keys[i].unwrap(name, wrapped[checkSize:]); err != nil {
			return nil, false, err
		}
		rotated = rotated || i > 0
	}
	return state, rotated, cursor.Err()
}

// extend adds a data key, and stores all that are unwrapped durably under the state's master key.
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
	if err := state.missing(id, "the object"); err != nil {
		return nil, err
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
