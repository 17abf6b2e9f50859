// Package trust is a grid's certificate authority, and a node's identity in its state directory.
//
// A certificate's subject has the holder's name as its common name, the grid's id as its organization,
// and a Role as its organizational unit. Keys are ECDSA P-256. The authority's certificate and those
// of clients don't expire, and a node renews its own with a [Credential].
//
// A certificate alone admits nobody, as a former node still has the authority's key. Every port also asks
// whether the holder's key is registered, which for nodes a [Roster] answers.
package trust

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Role says what the holder of a certificate may reach.
type Role string

// The roles.
const (
	RoleNode   Role = "node"   // everything
	RoleClient Role = "client" // only the services for clients; no gate, and not etcd
)

// NodeHost is a host name that every node's certificate has, and no other. etcd's members expect it of each other.
const NodeHost = "node.basalt.invalid"

// Why a certificate is refused.
var (
	ErrStranger  = errors.New("the certificate is not from the grid's authority")
	ErrOtherGrid = errors.New("the certificate is that of another grid")
)

// Holder is what a verified certificate says.
type Holder struct {
	Name string
	Role Role
	Key  string // the fingerprint of its public key
}

// CheckName returns an error unless a name is fit for a node.
func CheckName(name string) error {
	if name == "" || len(name) > 32 || name[0] == '-' || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
		return fmt.Errorf("%.40q can't be a node's name: use 1 to 32 lowercase letters, digits and dashes, and begin with no dash", name)
	}
	return nil
}

// Key is a private key, in PKCS #8.
type Key []byte

// NewKey makes a key.
func NewKey() (Key, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return x509.MarshalPKCS8PrivateKey(key)
}

func (k Key) parse() (*ecdsa.PrivateKey, error) {
	parsed, err := x509.ParsePKCS8PrivateKey(k)
	if key, ok := parsed.(*ecdsa.PrivateKey); ok {
		return key, nil
	}
	return nil, errors.Join(errors.New("the private key is not an ECDSA key"), err)
}

// Request returns a certificate request, which proves that its maker has the key.
func (k Key) Request() ([]byte, error) {
	key, err := k.parse()
	if err != nil {
		return nil, err
	}
	return x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, key)
}

func parseRequest(der []byte) (*x509.CertificateRequest, error) {
	request, err := x509.ParseCertificateRequest(der)
	if err != nil {
		return nil, fmt.Errorf("the certificate request is malformed: %w", err)
	}
	if key, ok := request.PublicKey.(*ecdsa.PublicKey); !ok || key.Curve != elliptic.P256() {
		return nil, errors.New("the certificate request's key is not ECDSA P-256")
	}
	return request, request.CheckSignature()
}

// RequestKey verifies a certificate request, and returns the fingerprint of its key.
func RequestKey(der []byte) (string, error) {
	request, err := parseRequest(der)
	if err != nil {
		return "", err
	}
	return keyFingerprint(request.RawSubjectPublicKeyInfo), nil
}

func keyFingerprint(publicKey []byte) string {
	sum := sha256.Sum256(publicKey)
	return hex.EncodeToString(sum[:])
}

// Fingerprint is the SHA-256 of an authority's certificate.
type Fingerprint [sha256.Size]byte

// Authority is the certificate of a grid's authority, in DER.
type Authority []byte

// Fingerprint returns what a token knows the authority by.
func (a Authority) Fingerprint() Fingerprint { return sha256.Sum256(a) }

func template(grid, name, unit string) *x509.Certificate {
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: name, Organization: []string{grid}, OrganizationalUnit: []string{unit}},
		NotBefore:             time.Unix(0, 0),
		NotAfter:              time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // RFC 5280's "no expiration date"
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	}
}

const authorityUnit = "authority"

func newAuthority(grid string, k Key) (Authority, error) {
	key, err := k.parse()
	if err != nil {
		return nil, err
	}
	t := template(grid, "Basalt grid", authorityUnit)
	t.IsCA, t.MaxPathLenZero, t.KeyUsage = true, true, x509.KeyUsageCertSign
	return x509.CreateCertificate(rand.Reader, t, t, key.Public(), key)
}

// Issue signs a certificate for the key in a request. Nothing else is taken from the request.
func (id *Identity) Issue(request []byte, name string, role Role) ([]byte, error) {
	parsed, err := parseRequest(request)
	if err = errors.Join(err, CheckName(name)); err != nil {
		return nil, err
	}
	return id.sign(parsed.PublicKey, name, role, time.Now().Add(DefaultLife))
}

// sign makes a certificate, which runs out at end if it is a node's. It counts from 1970, so that no clock is too slow for it.
func (id *Identity) sign(public crypto.PublicKey, name string, role Role, end time.Time) ([]byte, error) {
	authority, err := x509.ParseCertificate(id.Authority)
	if err != nil {
		return nil, err
	}
	key, err := id.AuthorityKey.parse()
	if err != nil {
		return nil, err
	}
	t := template(id.Grid, name, string(role))
	t.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if role == RoleNode {
		t.ExtKeyUsage, t.DNSNames = append(t.ExtKeyUsage, x509.ExtKeyUsageServerAuth), []string{NodeHost}
		t.NotAfter = end
	}
	return x509.CreateCertificate(rand.Reader, t, authority, public, key)
}

// Verify checks that the authority has issued a certificate, and returns what that says. It looks at no clock.
func (a Authority) Verify(certificate *x509.Certificate) (Holder, error) {
	authority, err := x509.ParseCertificate(a)
	if err != nil {
		return Holder{}, fmt.Errorf("the authority's certificate is damaged: %w", err)
	}
	roots := x509.NewCertPool()
	roots.AddCert(authority)
	_, err = certificate.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: authority.NotBefore,
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	grid, claimed := only(authority.Subject.Organization), only(certificate.Subject.Organization)
	role := Role(only(certificate.Subject.OrganizationalUnit))
	switch {
	case claimed != grid && only(certificate.Issuer.OrganizationalUnit) == authorityUnit:
		return Holder{}, fmt.Errorf("%w: %.40q, not %q", ErrOtherGrid, claimed, grid)
	case err != nil || role != RoleNode && role != RoleClient:
		return Holder{}, fmt.Errorf("%w: its issuer is %.80q", ErrStranger, certificate.Issuer.String())
	}
	return Holder{certificate.Subject.CommonName, role, keyFingerprint(certificate.RawSubjectPublicKeyInfo)}, nil
}

func only(values []string) string {
	if len(values) != 1 {
		return ""
	}
	return values[0]
}
