package signature

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"hash"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/uri"
)

const (
	maxCachedKeys   = 4096
	maxScratchBytes = 16 << 10 // a larger buffer isn't kept for the next request
)

// Verifier proves claims. It keeps the keys that version 4 derives for each day and region, which cost
// more than the rest of a check. The zero value is ready, and safe for concurrent use.
type Verifier struct {
	mu   sync.RWMutex
	keys map[keyName]*signingKey
}

type keyName struct{ secret, scope string }

// Verify checks that the holder of secret made the claim for this request, and that it is in date.
func (v *Verifier) Verify(c *Claim, r *http.Request, target *uri.Target, secret string, now time.Time) error {
	if err := c.checkTime(now); err != nil {
		return err
	}
	if c.Version == V2 {
		return c.verifyV2(r, target, secret)
	}
	if err := c.checkCoverage(r.Header); err != nil {
		return err
	}
	v.mu.RLock()
	key, cached := v.keys[keyName{secret, c.scope}]
	v.mu.RUnlock()
	if !cached {
		key = deriveKey(secret, c.scope)
	}
	if err := c.verifyV4(r, target, key); err != nil {
		return err
	}
	if c.key = key; !cached {
		v.remember(keyName{secret, strings.Clone(c.scope)}, key)
	}
	return nil
}

// remember is called for proven keys only, so that a stranger can't flush the cache.
func (v *Verifier) remember(name keyName, key *signingKey) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.keys == nil || len(v.keys) >= maxCachedKeys {
		v.keys = map[keyName]*signingKey{}
	}
	v.keys[name] = key
}

// signingKey lends out signers that are keyed already.
type signingKey struct {
	secret  []byte
	signers sync.Pool
}

func deriveKey(secret, scope string) *signingKey {
	key := []byte("AWS4" + secret)
	for step := range strings.SplitSeq(scope, "/") {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(step))
		key = mac.Sum(nil)
	}
	return newSigningKey(key)
}

func newSigningKey(key []byte) *signingKey {
	return &signingKey{key, sync.Pool{New: func() any { return &signer{mac: hmac.New(sha256.New, key)} }}}
}

func (k *signingKey) borrow() *signer {
	s, _ := k.signers.Get().(*signer)
	return s
}

func (k *signingKey) giveBack(s *signer) {
	if cap(s.canonical) <= maxScratchBytes {
		k.signers.Put(s)
	}
}

// signer has all the room that one check needs, so that a check allocates nothing.
type signer struct {
	mac       hash.Hash
	canonical []byte
	text      []byte
	sum       [sha256.Size]byte
}

// matches reports whether signature, in hex, is that of s.text.
func (s *signer) matches(signature string) bool {
	var want, got [2 * sha256.Size]byte
	s.mac.Reset()
	s.mac.Write(s.text)
	hex.Encode(want[:], s.mac.Sum(s.sum[:0]))
	copy(got[:], signature)
	return len(signature) == len(got) && subtle.ConstantTimeCompare(want[:], got[:]) == 1
}

// begin starts s.text with the lines given.
func (s *signer) begin(lines ...string) {
	s.text = s.text[:0]
	for _, line := range lines {
		s.text = append(append(s.text, line...), '\n')
	}
}

func (c *Claim) mismatch(stringToSign string) *s3err.Error {
	return s3err.SignatureDoesNotMatch.New("The signature isn't the one that this request and key give. Check the secret key and the signing method.").
		With("AWSAccessKeyId", c.AccessKey).With("StringToSign", withoutSecrets(stringToSign)).With("SignatureProvided", c.signature)
}

var secretValue = regexp.MustCompile(`(?i)(security-token|customer-key|password)(?:(:)[^\n]*|(=)[^&\n]*)`)

// withoutSecrets hides the headers and parameters of signed text that a client's log of the error must not get.
func withoutSecrets(signed string) string {
	return secretValue.ReplaceAllString(signed, "$1$2$3[hidden]")
}
