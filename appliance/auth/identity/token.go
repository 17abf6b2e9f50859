package identity

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// SealKey encrypts session tokens. A token holds all that there is to know about its session, so sessions
// take no room in the pool and outlast a restart.
type SealKey [32]byte

// UseSealKey enables temporary credentials.
func (r *Registry) UseSealKey(k SealKey) { r.sealKey.Store(&k) }

var errNoSealKey = fault.New(fault.Unavailable, "temporary credentials need a pool that has been writable once")

const (
	tokenFormat   = 2 // format 1 ends after the secret
	maxTokenBytes = 8192
)

// claims is what a session token holds.
type claims struct {
	tenant  record.TenantID
	parent  string // the access key that obtained it; empty after a sign-in
	user    string // who signed in
	proof   string // recognises the parent's secret and holder, or the user's entry in the directory
	role    string
	policy  string
	secret  string
	expires time.Time
	issued  time.Time
	name    string // the session's, if it has assumed a role
}

// cipher derives a key for each access key, which ties a token to it and keeps nonces from ever meeting.
func (k *SealKey) cipher(accessKey string) (cipher.AEAD, error) {
	derived, err := hkdf.Expand(sha256.New, k[:], "session token "+accessKey, len(k))
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(derived)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

func (k *SealKey) seal(c *claims, accessKey string) (string, error) {
	aead, err := k.cipher(accessKey)
	if err != nil {
		return "", err
	}
	plain := wire.AppendInt([]byte{tokenFormat}, c.expires.Unix())
	for _, field := range []string{string(c.tenant), c.parent, c.user, c.proof, c.role, c.policy, c.secret} {
		plain = wire.AppendBytes(plain, field)
	}
	plain = wire.AppendBytes(wire.AppendInt(plain, c.issued.Unix()), c.name)
	return base64.RawURLEncoding.EncodeToString(aead.Seal(nil, nil, plain, nil)), nil
}

func (k *SealKey) open(token, accessKey string) (claims, bool) {
	if k == nil || len(token) > maxTokenBytes {
		return claims{}, false
	}
	sealed, err := base64.RawURLEncoding.Strict().DecodeString(token)
	if err != nil {
		return claims{}, false
	}
	aead, err := k.cipher(accessKey)
	if err != nil {
		return claims{}, false
	}
	plain, err := aead.Open(nil, nil, sealed, nil)
	r := wire.NewReader(plain)
	format := r.Byte()
	if err != nil || format < 1 || format > tokenFormat {
		return claims{}, false
	}
	c := claims{
		expires: time.Unix(r.Int(), 0), tenant: record.TenantID(r.Text()), parent: r.Text(), user: r.Text(),
		proof: r.Text(), role: r.Text(), policy: r.Text(), secret: r.Text(),
	}
	c.issued = c.expires.Add(-MaxSession) // the earliest possible, so that a deny of older sessions reaches it
	if format > 1 {
		c.issued, c.name = time.Unix(r.Int(), 0), r.Text()
	}
	return c, r.End() == nil
}
