package keyring

import (
	"encoding/binary"
	"slices"
)

const sealedPrefixSize = 8 + HeaderSize

// Seal encrypts a record under the current data key, and binds it to a name. Don't call it inside a transaction.
func (r *Ring) Seal(name, plain []byte) ([]byte, error) {
	id, key, err := r.Current()
	if err != nil {
		return nil, err
	}
	aead, header := key.Derive()
	return aead.Seal(slices.Concat(binary.BigEndian.AppendUint64(nil, id), header[:]), make([]byte, nonceSize), plain, name), nil
}

// Unseal undoes Seal.
func (r *Ring) Unseal(name, sealed []byte) ([]byte, error) {
	if len(sealed) < sealedPrefixSize {
		return nil, errDamaged()
	}
	aead, err := r.Recover(binary.BigEndian.Uint64(sealed), Header(sealed[8:]))
	if err != nil {
		return nil, err
	}
	plain, err := aead.Open(nil, make([]byte, nonceSize), sealed[sealedPrefixSize:], name)
	if err != nil {
		return nil, errDamaged()
	}
	return plain, nil
}
