// Package keyring holds the keys under which content is encrypted. A master
// key, kept in a file, wraps the pool's data keys. Each run of frames derives
// a key of its own from a data key or from a customer's key.
package keyring

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha512"
	"encoding/hex"
	"errors"
)

// Sizes of the parts of a Header.
const (
	saltSize  = 16
	checkSize = 8

	// HeaderSize is the length of a Header.
	HeaderSize = saltSize + checkSize
)

// ErrWrongKey reports a key other than the one that a header was made with.
var ErrWrongKey = errors.New("wrong key")

// Key is a secret of 256 bits.
type Key [32]byte

// Header is stored beside what it encrypts: a random salt, and a check value
// that tells a wrong key from damaged bytes. It reveals nothing of the key.
type Header [HeaderSize]byte

// NewKey returns a random key.
func NewKey() Key {
	var k Key
	_, _ = rand.Read(k[:]) // never fails
	return k
}

// String returns the key's fingerprint, so that a log never gets the key.
func (k Key) String() string { return hex.EncodeToString(k.fingerprint()) }

func (k Key) fingerprint() []byte { return k.expand("basalt fingerprint", nil)[:checkSize] }

func (k Key) expand(purpose string, salt []byte) []byte {
	mac := hmac.New(sha512.New, k[:])
	mac.Write(append([]byte(purpose), salt...))
	return mac.Sum(nil)
}

// Derive returns a cipher under a key that has never been used, and the header
// from which Recover makes it again.
func (k Key) Derive() (cipher.AEAD, Header) {
	var h Header
	_, _ = rand.Read(h[:saltSize]) // never fails
	aead, check := k.derive(h[:saltSize])
	copy(h[saltSize:], check)
	return aead, h
}

// Recover returns the cipher that Derive returned with h, or ErrWrongKey.
func (k Key) Recover(h Header) (cipher.AEAD, error) {
	aead, check := k.derive(h[:saltSize])
	if !hmac.Equal(check, h[saltSize:]) {
		return nil, ErrWrongKey
	}
	return aead, nil
}

func (k Key) derive(salt []byte) (aead cipher.AEAD, check []byte) {
	material := k.expand("basalt frames", salt)
	block, err := aes.NewCipher(material[:len(k)])
	if err == nil {
		aead, err = cipher.NewGCM(block)
	}
	if err != nil {
		panic(err) // only a key of another length could be refused
	}
	return aead, material[len(k):][:checkSize]
}
