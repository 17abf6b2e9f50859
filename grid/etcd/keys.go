package etcd

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

// expiryNotice is how long before a certificate for the user's own etcd runs out it is reported.
const expiryNotice = 30 * 24 * time.Hour

var errRefused = errors.New("refused")

// keys is what a node shows on etcd's ports, and whom it takes there.
type keys struct {
	config     Config
	credential *trust.Credential // nil with the user's own cluster

	mu      sync.Mutex
	roster  trust.Roster
	changed chan struct{} // closed and replaced with the roster

	files   sync.Mutex
	written *tls.Certificate // the one in the file that etcd reads
	failure error            // of the last attempt to replace it
}

func newKeys(c Config) (_ *keys, err error) {
	k := &keys{config: c, changed: make(chan struct{})}
	if k.roster, err = c.Folder.Peers(); err == nil && !c.external() {
		k.credential, err = trust.NewCredential(c.Identity, c.CertificateLife, time.Now)
	}
	return k, err
}

func (k *keys) members() (trust.Roster, <-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.roster, k.changed
}

// admit fails unless the other end of a connection is this node, or one of the grid's as last known.
func (k *keys) admit(state tls.ConnectionState) error {
	id := k.config.Identity
	holder, err := id.Authority.Verify(state.PeerCertificates[0])
	if err != nil {
		return err
	}
	roster, _ := k.members()
	if roster.Admit(holder) == nil {
		return nil
	}
	return trust.Roster{{Name: id.Name, Key: id.KeyFingerprint()}}.Admit(holder)
}

// verify is the check of a handshake, in either direction.
func (k *keys) verify(state tls.ConnectionState) error {
	err := k.admit(state)
	if err == nil {
		err = trust.CheckExpiry(state.PeerCertificates[0], time.Now())
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errRefused, err)
	}
	return nil
}

// whileMember returns when ctx ends, or the other end of a connection is no longer admitted.
func (k *keys) whileMember(ctx context.Context, state tls.ConnectionState) {
	for ctx.Err() == nil {
		_, changed := k.members()
		if k.admit(state) != nil {
			return
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

func (k *keys) clientTLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: trust.NodeHost,
		InsecureSkipVerify: true, VerifyConnection: k.verify, // which checks the authority too
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return k.credential.Current() },
	}
}

// follow keeps the roster, its file and the member's certificate up to date until ctx ends.
func (k *keys) follow(ctx context.Context, observer *registry.Observer) {
	var observing sync.WaitGroup
	defer observing.Wait()
	observing.Go(func() { observer.Run(ctx) })
	saved, _ := k.members()
	for ctx.Err() == nil {
		state, changed := observer.State()
		// The file comes first, so that a node still knows every member that it has let in when it next starts.
		if roster := registry.Roster(state.Nodes); len(roster) > 0 && !slices.Equal(roster, saved) {
			if err := k.config.Folder.SavePeers(roster); err != nil {
				k.config.Log.Debug("the list of nodes can't be saved", "error", err)
			} else {
				saved = roster
			}
			k.setRoster(roster)
		}
		if !k.config.external() {
			_ = k.writeCertificate() // Warnings has the failure.
		}
		select {
		case <-changed:
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}

func (k *keys) setRoster(roster trust.Roster) {
	k.mu.Lock()
	defer k.mu.Unlock()
	close(k.changed)
	k.roster, k.changed = roster, make(chan struct{})
}

func encodePEM(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

// writeCertificate keeps the file current that a member reads for each connection that it makes.
func (k *keys) writeCertificate() error {
	k.files.Lock()
	defer k.files.Unlock()
	current, err := k.credential.Current()
	if err == nil && current != k.written {
		err = trust.WriteFile(k.config.path(certificateFile),
			slices.Concat(encodePEM("CERTIFICATE", current.Certificate[0]), encodePEM("PRIVATE KEY", k.config.Identity.Key)))
	}
	if k.failure = err; err == nil {
		k.written = current
	}
	return err
}

// Warnings names the certificates that will run out unless somebody acts.
func (c *Cluster) Warnings(now time.Time) (warnings []string) {
	k := c.keys
	k.files.Lock()
	if k.failure != nil && k.written != nil {
		warnings = append(warnings, fmt.Sprintf("its certificate for etcd runs out at %s, and can't be renewed: %v", k.written.Leaf.NotAfter.Format(time.RFC3339), k.failure))
	}
	k.files.Unlock()
	settings := c.config.Identity.Etcd
	var latestAuthority time.Time // A file of authorities may well have old ones too.
	for _, authority := range decodeCertificates(settings.CA) {
		if authority.NotAfter.After(latestAuthority) {
			latestAuthority = authority.NotAfter
		}
	}
	warn := func(key string, end time.Time) {
		if !end.IsZero() && end.Sub(now) < expiryNotice {
			warnings = append(warnings, fmt.Sprintf("%s is valid only until %s: put a new one in this node's file, and restart it", key, end.Format(time.RFC3339)))
		}
	}
	warn("grid.etcd_ca", latestAuthority)
	if chain := decodeCertificates(settings.Certificate); len(chain) > 0 {
		warn("grid.etcd_cert", chain[0].NotAfter)
	}
	return warnings
}

func decodeCertificates(text []byte) (all []*x509.Certificate) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			all = append(all, certificate)
		}
	}
	return all
}
