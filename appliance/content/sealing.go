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

// Recipe says how new runs are encoded.
type Recipe struct {
	Compression frame.Compression
	Kind        keyKind
	KeyID       uint64 // of a data key
	Key         keyring.Key
}

func (s *Store) recipe(sealing Sealing) (r Recipe, err error) {
	r.Compression, r.Kind = frame.Compression(s.compression.Load()), sealing.kind
	switch sealing.kind {
	case masterKey:
		r.KeyID, r.Key, err = s.keys.Current()
	case customerKey:
		r.Key = *sealing.key
	}
	return r, err
}

// format returns the format of a new run, and appends the header that describes it to b.
func (r Recipe) format(b []byte) (frame.Format, []byte) {
	f := frame.Format{Compression: r.Compression}
	b = append(b, byte(r.Kind)<<4|byte(f.Compression))
	switch r.Kind {
	case noKey:
		return f, b
	case masterKey:
		b = wire.AppendUint(b, r.KeyID)
	}
	var header keyring.Header
	f.Cipher, header = r.Key.Derive()
	return f, append(b, header[:]...)
}

// newFormat is Recipe.format for the store's present settings.
func (s *Store) newFormat(b []byte, sealing Sealing) (frame.Format, []byte, error) {
	r, err := s.recipe(sealing)
	if err != nil {
		return frame.Format{}, nil, err
	}
	f, b := r.format(b)
	return f, b, nil
}

// runHeader is what is stored with a run to say how it is encoded.
type runHeader struct {
	kind        keyKind
	compression frame.Compression
	keyID       uint64
	key         keyring.Header
}

// readHeader decodes a run's header, and returns what follows it.
func readHeader(b []byte) (h runHeader, rest []byte, err error) {
	r := wire.NewReader(b)
	first := r.Byte()
	h.kind, h.compression = keyKind(first>>4), frame.Compression(first&15)
	if h.kind == masterKey {
		h.keyID = r.Uint()
	}
	if h.kind != noKey {
		copy(h.key[:], r.Fixed(len(h.key)))
	}
	if r.Err() != nil || h.kind > customerKey || h.compression > frame.Small {
		err = malformed("a run's header")
	}
	return h, r.Rest(), err
}

// readFormat returns the format that a run's header describes, and what follows that header.
func (s *Store) readFormat(b []byte, sealing Sealing) (f frame.Format, rest []byte, err error) {
	h, rest, err := readHeader(b)
	switch {
	case err != nil:
	case h.kind == masterKey:
		f.Cipher, err = s.keys.Recover(h.keyID, h.key)
	case h.kind == customerKey:
		f, err = sealing.recover(h.key)
	}
	f.Compression = h.compression
	return f, rest, err
}
