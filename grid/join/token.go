// Package join admits a new node to a grid.
//
// A token carries some nodes' addresses, the fingerprint of the grid's authority and a secret. The new
// node dials the service "join" of grid/link, which checks the versions, and sends the secret only once
// it has verified the authority. It makes two calls, with the same request. /v1/look checks the request and
// describes the pool, so that the node can check its drives. /v1/join spends the token and returns the
// node's certificate and the grid's secrets. The request is signed with the node's key, which the token's
// record remembers, so that this node, and no other, can repeat a join whose reply was lost.
package join

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

const (
	// DefaultLifetime is how long a token is valid unless its maker says otherwise.
	DefaultLifetime = time.Hour

	tokenPrefix   = "basalt1_"
	mountPrefix   = "basaltmount1_"
	secretBytes   = 24
	maxAddresses  = 5
	keyDigits     = 32
	maxTokenBytes = 2560
)

// ErrMalformed means that a word is not a token.
var ErrMalformed = errors.New("the token is malformed")

// Token admits one node. As a word it is "basalt1_" and, in URL-safe base64, the fingerprint, the secret,
// the addresses and after a space the keys, with commas between them, and a CRC-32 that tells a typing error from a refusal.
//
// A token for a mount's client is written in the same way, after "basaltmount1_". Its secret is recorded in the
// pool and not in etcd, so neither kind can be made into the other.
type Token struct {
	ForMount  bool
	Authority trust.Fingerprint
	Secret    [secretBytes]byte
	Addresses []string
	// Keys has, for each address, the beginning of the fingerprint of its node's key. Without them any holder of the
	// authority's key, such as a former node, could pose as the grid and be given the secret.
	Keys []string
}

// Pin names the keys of the nodes at the token's addresses, the first of the list for each.
func (t *Token) Pin(nodes []trust.Peer) {
	t.Keys = make([]string, len(t.Addresses))
	for _, node := range slices.Backward(nodes) {
		if i := slices.Index(t.Addresses, node.Address); i >= 0 {
			t.Keys[i] = node.Key[:min(len(node.Key), keyDigits)]
		}
	}
}

// Admit fails for a node whose key is none of those that the token names, if it names any.
func (t Token) Admit(holder trust.Holder) error {
	if len(t.Keys) > 0 && !slices.Contains(t.Keys, holder.Key[:min(len(holder.Key), keyDigits)]) {
		return errors.New("it is none of the nodes that the token names")
	}
	return nil
}

// NewToken records a token. It names the first five of the addresses, so pass this node's first.
func NewToken(ctx context.Context, r *registry.Registry, id *trust.Identity, addresses []string, lifetime time.Duration) (Token, error) {
	t := Token{Authority: id.Authority.Fingerprint(), Addresses: addresses[:min(len(addresses), maxAddresses)]}
	if lifetime <= 0 {
		return Token{}, fmt.Errorf("a token's lifetime must be positive, and is %v", lifetime)
	}
	if _, err := ParseToken(t.Encode()); err != nil {
		return Token{}, err
	}
	rand.Read(t.Secret[:])
	return t, r.AddToken(ctx, t.Secret[:], lifetime)
}

// NewMountToken returns a token for a client, which the caller must record. It names the first five of the addresses.
func NewMountToken(authority trust.Authority, addresses []string) Token {
	t := Token{ForMount: true, Authority: authority.Fingerprint(), Addresses: addresses[:min(len(addresses), maxAddresses)]}
	rand.Read(t.Secret[:])
	return t
}

func (t Token) prefix() string {
	if t.ForMount {
		return mountPrefix
	}
	return tokenPrefix
}

// Encode returns the token as one word, which needs no quoting in a shell.
func (t Token) Encode() string {
	nodes := strings.Join(t.Addresses, ",")
	if len(t.Keys) > 0 {
		nodes += " " + strings.Join(t.Keys, ",")
	}
	body := bytes.Join([][]byte{t.Authority[:], t.Secret[:], []byte(nodes)}, nil)
	return t.prefix() + base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(body, crc32.ChecksumIEEE(body)))
}

// ParseToken undoes Encode for a node's token. Its errors don't quote the word, which is a secret.
func ParseToken(word string) (Token, error) { return Token{}.parse(word, "basalt grid token") }

// ParseMountToken is ParseToken for a client's token.
func ParseMountToken(word string) (Token, error) {
	return Token{ForMount: true}.parse(word, "basalt grid token --mount TENANT")
}

// parse fills in a token whose kind is set. maker is the command that prints that kind.
func (t Token) parse(word, maker string) (Token, error) {
	encoded, found := strings.CutPrefix(strings.TrimSpace(word), t.prefix())
	if !found || len(word) > maxTokenBytes {
		return t, fmt.Errorf("%w: pass the word that `%s` prints, which begins with %s", ErrMalformed, maker, t.prefix())
	}
	raw, err := base64.RawURLEncoding.Strict().DecodeString(encoded)
	end := len(raw) - crc32.Size
	if err != nil || end < len(t.Authority)+secretBytes || crc32.ChecksumIEEE(raw[:end]) != binary.BigEndian.Uint32(raw[end:]) {
		return t, fmt.Errorf("%w: it is cut short or mistyped", ErrMalformed)
	}
	n := copy(t.Authority[:], raw)
	n += copy(t.Secret[:], raw[n:])
	addresses, keys, pinned := strings.Cut(string(raw[n:end]), " ")
	if pinned {
		t.Keys = strings.Split(keys, ",")
	}
	if t.Addresses = strings.Split(addresses, ","); len(t.Addresses) > maxAddresses {
		return Token{}, fmt.Errorf("%w: it has more than %d addresses", ErrMalformed, maxAddresses)
	}
	for _, address := range t.Addresses {
		if err := trust.CheckAddress(address); err != nil {
			return Token{}, fmt.Errorf("%w: %w", ErrMalformed, err)
		}
	}
	return t, nil
}
