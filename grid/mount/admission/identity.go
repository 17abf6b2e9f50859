package admission

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/clients"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/grid/trust"
)

// identityFile is in a client's state directory, beside the files of a trust.Folder for its nodes and its next key.
const identityFile = "client.json"

// identity is all that makes a machine a client. Its only secret is its own key.
type identity struct {
	Name        string          `json:"name"`
	Tenant      record.TenantID `json:"tenant"`
	Key         trust.Key       `json:"key"`
	Certificate []byte          `json:"certificate"`
	Authority   []byte          `json:"authority"` // its fingerprint
	// Tokens are the digests of the last tokens that it has spent, so that a command line with one of them goes on working.
	Tokens []string `json:"tokens"`
}

// loadIdentity returns a zero identity if the machine has none.
func loadIdentity(dir string) (id identity, _ error) {
	path := filepath.Join(dir, identityFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return id, nil
	} else if err != nil {
		return id, err
	}
	if err = json.Unmarshal(data, &id); err == nil {
		_, err = id.tls()
	}
	if err != nil || len(id.Authority) != len(trust.Fingerprint{}) {
		return identity{}, fmt.Errorf("%s is damaged: remove it, and mount with a new token", path)
	}
	return id, nil
}

func (id identity) save(dir string) error {
	data, err := json.MarshalIndent(id, "", "\t")
	if err != nil {
		return err
	}
	return trust.WriteFile(filepath.Join(dir, identityFile), data)
}

func (id identity) tls() (tls.Certificate, error) {
	key, badKey := x509.ParsePKCS8PrivateKey(id.Key)
	leaf, err := x509.ParseCertificate(id.Certificate)
	return tls.Certificate{Certificate: [][]byte{id.Certificate}, PrivateKey: key, Leaf: leaf}, errors.Join(badKey, err)
}

// CheckName returns an error unless a name is fit for a client.
func CheckName(name string) error {
	if trust.CheckName(name) != nil {
		return fmt.Errorf("%.40q can't be a client's name: use 1 to 32 lowercase letters, digits and dashes, and begin with no dash", name)
	}
	return nil
}

// nameOf makes a client's name of a host's.
func nameOf(host string) string {
	host, _, _ = strings.Cut(strings.ToLower(host), ".")
	name := strings.Trim(strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
			return r
		}
		return '-'
	}, host), "-")
	if name == "" {
		return "client"
	}
	return name[:min(len(name), clients.MaxNameBytes)]
}
