// Package ldaptest runs Debian's slapd for a test. It refuses everything that doesn't come over TLS.
package ldaptest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/go-ldap/ldap/v3"
)

// The layout of the directory, and its administrator.
const (
	suffix        = "dc=example,dc=com"
	People        = "ou=people," + suffix
	Groups        = "ou=groups," + suffix
	AdminDN       = "cn=admin," + suffix
	AdminPassword = "the-directory-admins-password"
)

// settings has two attributes of Active Directory's, and hides entryUUID from a search without a bind.
const settings = `include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/nis.schema
include /etc/ldap/schema/inetorgperson.schema
attributetype ( 1.2.840.113556.1.4.146 NAME 'objectSid' EQUALITY octetStringMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.40 )
attributetype ( 1.2.840.113556.1.4.98 NAME 'primaryGroupID' EQUALITY integerMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.27 )
TLSCertificateFile cert.pem
TLSCertificateKeyFile key.pem
security tls=1
allow bind_anon_dn
database ldif
directory .
access to attrs=entryUUID by anonymous none
access to * by * read
suffix "` + suffix + `"
rootdn "` + AdminDN + `"
rootpw ` + AdminPassword + "\n"

// Server is a running directory.
type Server struct {
	TLSURL, StartTLSURL string
	CA                  []byte // PEM

	t       testing.TB
	process *exec.Cmd
	admin   *ldap.Conn
}

func (s *Server) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// Start returns a directory with no people and no groups, which stops when the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	s, dir := &Server{t: t}, t.TempDir()
	s.writeCertificate(dir)
	s.must(os.WriteFile(filepath.Join(dir, "slapd.conf"), []byte(settings), 0o600))
	t.Cleanup(s.Stop)
	for attempt := 1; !s.launch(dir); attempt++ { // somebody else may take a port first
		if attempt == 3 {
			log, _ := os.ReadFile(filepath.Join(dir, "log"))
			t.Fatalf("slapd doesn't start:\n%s", log)
		}
	}
	s.must(s.admin.Bind(AdminDN, AdminPassword))
	s.Add(suffix, map[string][]string{"objectClass": {"domain"}})
	s.Add(People, map[string][]string{"objectClass": {"organizationalUnit"}})
	s.Add(Groups, map[string][]string{"objectClass": {"organizationalUnit"}})
	return s
}

func (s *Server) writeCertificate(dir string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	s.must(err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "directory"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	s.must(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	s.must(err)
	s.CA = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})
	s.must(os.WriteFile(filepath.Join(dir, "cert.pem"), s.CA, 0o600))
	s.must(os.WriteFile(filepath.Join(dir, "key.pem"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
}

func (s *Server) freeAddress() string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	defer listener.Close()
	return listener.Addr().String()
}

func (s *Server) launch(dir string) bool {
	s.TLSURL, s.StartTLSURL = "ldaps://"+s.freeAddress(), "ldap://"+s.freeAddress()
	log, err := os.Create(filepath.Join(dir, "log"))
	s.must(err)
	defer log.Close()
	process := exec.Command("/usr/sbin/slapd", "-d", "none", "-f", "slapd.conf", "-h", s.TLSURL+" "+s.StartTLSURL)
	process.Dir, process.Stderr, process.SysProcAttr = dir, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	s.must(process.Start())
	s.process = process
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	trust.RootCAs.AppendCertsFromPEM(s.CA)
	for range 500 {
		if s.admin, err = ldap.DialURL(s.TLSURL, ldap.DialWithTLSConfig(trust)); err == nil {
			return true
		}
		time.Sleep(20 * time.Millisecond)
	}
	s.Stop()
	return false
}

// Stop kills the server.
func (s *Server) Stop() {
	if s.admin != nil {
		_ = s.admin.Close()
	}
	if s.process != nil {
		_ = s.process.Process.Kill()
		_ = s.process.Wait() // it reports the kill
	}
	s.admin, s.process = nil, nil
}

// Add adds any entry.
func (s *Server) Add(dn string, attributes map[string][]string) {
	s.t.Helper()
	request := ldap.NewAddRequest(dn, nil)
	for name, values := range attributes {
		request.Attribute(name, values)
	}
	s.must(s.admin.Add(request))
}

// UserDN returns the name of a user's entry.
func UserDN(name string) string { return fmt.Sprintf("uid=%s,%s", ldap.EscapeDN(name), People) }

// GroupDN returns the name of a group's entry.
func GroupDN(name string) string { return fmt.Sprintf("cn=%s,%s", ldap.EscapeDN(name), Groups) }

// AddUser adds a person.
func (s *Server) AddUser(name, password string) {
	s.t.Helper()
	s.Add(UserDN(name), map[string][]string{"objectClass": {"inetOrgPerson"}, "cn": {name}, "sn": {name}, "userPassword": {password}})
}

// AddGroup adds a group that names its one member both by member and by memberUid.
func (s *Server) AddGroup(name, member string) {
	s.t.Helper()
	s.Add(GroupDN(name), map[string][]string{
		"objectClass": {"groupOfNames", "extensibleObject"}, "member": {UserDN(member)}, "memberUid": {member},
	})
}

// Remove deletes an entry.
func (s *Server) Remove(dn string) {
	s.t.Helper()
	s.must(s.admin.Del(ldap.NewDelRequest(dn, nil)))
}

// Extend adds values to an attribute of an entry.
func (s *Server) Extend(dn, attribute string, values ...string) {
	s.t.Helper()
	request := ldap.NewModifyRequest(dn, nil)
	request.Add(attribute, values)
	s.must(s.admin.Modify(request))
}

// Move puts an entry in another branch.
func (s *Server) Move(dn, branch string) {
	s.t.Helper()
	name, _, _ := strings.Cut(dn, ",")
	s.must(s.admin.ModifyDN(ldap.NewModifyDNRequest(dn, name, true, branch)))
}
