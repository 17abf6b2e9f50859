package trust

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

const secretBytes = 32

// Identity is all that makes a machine a node of its grid. Every node has the authority's key, so that
// any of them can admit another, and renew its own certificate.
type Identity struct {
	Grid         string       `json:"grid"`
	Pool         string       `json:"pool"`
	Name         string       `json:"name"`
	Key          Key          `json:"key"`
	Certificate  []byte       `json:"certificate"`
	Authority    Authority    `json:"authority"`
	AuthorityKey Key          `json:"authority_key"`
	Secret       []byte       `json:"secret"` // seals the grid's configuration
	Etcd         ExternalEtcd `json:"etcd,omitzero"`
}

// ExternalEtcd is how to reach the user's own cluster. Without endpoints, etcd is embedded.
type ExternalEtcd struct {
	Endpoints   []string `json:"endpoints,omitempty"`
	CA          []byte   `json:"ca,omitempty"` // in PEM, as are the next two
	Certificate []byte   `json:"certificate,omitempty"`
	Key         []byte   `json:"key,omitempty"`
	User        string   `json:"user,omitempty"`
	Password    string   `json:"password,omitempty"`
}

// Peer is a node, its grid.listen, and the fingerprint of its key.
type Peer struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Key     string `json:"key"`
}

// CheckAddress returns an error unless other nodes could reach an address, and the two ports after it exist.
func CheckAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	number, _ := strconv.ParseUint(port, 10, 16)
	ip, notIP := netip.ParseAddr(host)
	const hostLetters = "abcdefghijklmnopqrstuvwxyz0123456789.-_"
	switch {
	case err != nil || len(address) > 255 || notIP != nil && strings.Trim(strings.ToLower(host), hostLetters) != "" || ip.Zone() != "":
		return fmt.Errorf("%.80q is not a host and a port", address)
	case host == "" || ip.IsUnspecified():
		return fmt.Errorf("%q doesn't tell other nodes where this one is: name one of its addresses", address)
	case number == 0 || number > 65533:
		return fmt.Errorf("the port of %q must be from 1 to 65533, as etcd takes the two after it", address)
	}
	return nil
}

// NewGrid makes a grid, with its id, authority and secret, and returns the identity of its first node.
func NewGrid(pool, name string) (*Identity, error) {
	var grid [16]byte
	rand.Read(grid[:])
	return RenewGrid(grid, pool, name)
}

// RenewGrid is NewGrid for a grid that has an id. It has nothing else in common with what had that id before.
func RenewGrid(grid [16]byte, pool, name string) (*Identity, error) {
	id := &Identity{Grid: hex.EncodeToString(grid[:]), Pool: pool, Secret: make([]byte, secretBytes)}
	rand.Read(id.Secret)
	var err error
	if id.AuthorityKey, err = NewKey(); err != nil {
		return nil, err
	}
	if id.Authority, err = newAuthority(id.Grid, id.AuthorityKey); err != nil {
		return nil, err
	}
	return id.NewNode(name)
}

// NewNode returns an identity in the same grid, with a new key.
func (id *Identity) NewNode(name string) (*Identity, error) {
	node := *id
	var err error
	if node.Key, err = NewKey(); err != nil {
		return nil, err
	}
	request, err := node.Key.Request()
	if err != nil {
		return nil, err
	}
	node.Name = name
	if node.Certificate, err = id.Issue(request, name, RoleNode); err != nil {
		return nil, err
	}
	return &node, nil
}

// TLS returns the node's certificate and key, with the authority at the end of the chain.
func (id *Identity) TLS() (tls.Certificate, error) {
	key, err := id.Key.parse()
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(id.Certificate)
	if err != nil {
		return tls.Certificate{}, err
	}
	if public, ok := leaf.PublicKey.(*ecdsa.PublicKey); !ok || !key.PublicKey.Equal(public) {
		return tls.Certificate{}, errors.New("the certificate is not that of the node's key")
	}
	return tls.Certificate{Certificate: [][]byte{id.Certificate, id.Authority}, PrivateKey: key, Leaf: leaf}, nil
}

// KeyFingerprint returns what the registry knows the node's key by. It is empty if Check fails.
func (id *Identity) KeyFingerprint() string {
	own, err := id.TLS()
	if err != nil {
		return ""
	}
	return keyFingerprint(own.Leaf.RawSubjectPublicKeyInfo)
}

// Check returns an error unless the parts of the identity belong together.
func (id *Identity) Check() error {
	own, err := id.TLS()
	if err != nil {
		return err
	}
	holder, err := id.Authority.Verify(own.Leaf)
	switch {
	case err != nil:
		return err
	case holder.Name != id.Name || only(own.Leaf.Subject.Organization) != id.Grid:
		return errors.New("the certificate names another node or grid")
	case holder.Role == RoleNode && len(id.Secret) != secretBytes:
		return errors.New("the grid's secret is missing")
	}
	return nil
}
