package trust

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync"
	"time"
)

// DefaultLife is how long a node's certificate lasts.
const DefaultLife = 90 * 24 * time.Hour

// Credential is a node's certificate, which it renews whenever it is about to show one that is a third spent.
// That takes no other node and no disk, so a node that was off for years, or whose clock was wrong, needs no help.
type Credential struct {
	id   *Identity
	life time.Duration
	now  func() time.Time

	mu      sync.Mutex
	current *tls.Certificate
}

// NewCredential starts from the certificate in an identity. A life of zero means DefaultLife.
func NewCredential(id *Identity, life time.Duration, now func() time.Time) (*Credential, error) {
	stored, err := id.TLS()
	return &Credential{id: id, life: cmp.Or(life, DefaultLife), now: now, current: &stored}, err
}

// Current returns the certificate to show at this moment, which must not be changed.
func (c *Credential) Current() (*tls.Certificate, error) {
	now := c.now()
	c.mu.Lock()
	defer c.mu.Unlock()
	leaf := c.current.Leaf
	// One that lasts too long was made while the clock was wrong, or with another life.
	if left := leaf.NotAfter.Sub(now); left >= c.life-c.life/3 && left <= c.life+time.Second || Role(only(leaf.Subject.OrganizationalUnit)) != RoleNode {
		return c.current, nil
	}
	renewed := *c.id
	var err error
	if renewed.Certificate, err = c.id.sign(leaf.PublicKey, leaf.Subject.CommonName, RoleNode, now.Add(c.life)); err != nil {
		return nil, fmt.Errorf("renew this node's certificate: %w", err)
	}
	certificate, err := renewed.TLS()
	if err != nil {
		return nil, err
	}
	c.current = &certificate
	return c.current, nil
}

// CheckExpiry fails for a certificate that has run out. As nodes renew theirs by their own clocks, that means a wrong clock.
func CheckExpiry(certificate *x509.Certificate, now time.Time) error {
	if now.After(certificate.NotAfter) {
		return fmt.Errorf("the certificate of %.40s ran out at %s, and it is %s here: set both machines' clocks, with NTP",
			certificate.Subject.CommonName, certificate.NotAfter.UTC().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return nil
}
