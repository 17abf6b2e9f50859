package content

import (
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
)

// keyKind says whose key a run is under. The values are part of the format.
type keyKind byte

const (
	noKey keyKind = iota
	masterKey
	customerKey
)

// Sealing says how to encrypt new bytes; the zero value doesn't. Stored bytes
// name their own key, so a read needs a Sealing only for a customer's key.
type Sealing struct {
	kind keyKind
	key  *keyring.Key
}

// MasterSealing encrypts under a data key that the master key protects.
func MasterSealing() Sealing { return Sealing{kind: masterKey} }

// CustomerSealing encrypts under a key that the appliance never stores.
func CustomerSealing(key [32]byte) Sealing { return Sealing{customerKey, new(keyring.Key(key))} }

// Verifier returns a salted value by which Verify recognises the customer's
// key, or nil if there is no such key.
func (s Sealing) Verifier() []byte {
	if s.kind != customerKey {
		return nil
	}
	_, header := s.key.Derive()
	return header[:]
}

// Verify returns fault.KeyRequired or fault.KeyMismatch unless s has the key
// that the verifier was made from.
func (s Sealing) Verify(verifier []byte) error {
	if len(verifier) != keyring.HeaderSize {
		return malformed("a customer key's verifier")
	}
	_, err := s.recover(keyring.Header(verifier))
	return err
}

func (s Sealing) recover(header keyring.Header) (f frame.Format, err error) {
	if s.kind != customerKey {
		return f, fault.New(fault.KeyRequired, "the object is encrypted under a customer's key, and none was given")
	}
	if f.Cipher, err = s.key.Recover(header); err != nil {
		return f, fault.New(fault.KeyMismatch, "the object is encrypted under a different customer's key")
	}
	return f, nil
}

// newFormat returns the format of a new run, and appends the header that describes it to b.
func (s *Store) newFormat(b []byte, sealing Sealing) (frame.Format, []byte, error) {
	f := frame.Format{Compression: frame.Compression(s.compression.Load())}
	b = append(b, byte(sealing.kind)<<4|byte(f.Compression))
	key := sealing.key
	switch sealing.kind {
	case noKey:
		return f, b, nil
	case masterKey:
		id, current, err := s.keys.Current()
		if err != nil {
			return f, nil, err
		}
		key, b = &current, wire.AppendUint(b, id)
	}
	var header keyring.Header
	f.Cipher, header = key.Derive()
	return f, append(b, header[:]...), nil
}

// readFormat decodes a run's header, and returns what follows it.
func (s *Store) readFormat(b []byte, sealing Sealing) (f frame.Format, rest []byte, err error) {
	r := wire.NewReader(b)
	first := r.Byte()
	kind, method := keyKind(first>>4), frame.Compression(first&15)
	var id uint64
	var header keyring.Header
	if kind == masterKey {
		id = r.Uint()
	}
	if kind != noKey {
		copy(header[:], r.Fixed(len(header)))
	}
	switch {
	case r.Err() != nil || kind > customerKey || method > frame.Small:
		err = malformed("a run's header")
	case kind == masterKey:
		f.Cipher, err = s.keys.Recover(id, header)
	case kind == customerKey:
		f, err = sealing.recover(header)
	}
	f.Compression = method
	return f, r.Rest(), err
}
