package identity

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"
	"github.com/google/uuid"

	"github.com/basaltstore/basalt/appliance/base/policy"
)

const (
	directoryTimeout = 10 * time.Second // for everything that one question takes
	maxGroups        = 1000             // of one user
)

// server asks an LDAP server about one user at a time, always over TLS.
type server struct {
	LDAPConfig
	address  string
	startTLS bool
	tls      *tls.Config
}

var attributeName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9-]*$`)

// Check reports what is wrong with the settings, without reaching the server.
func (c *LDAPConfig) Check() error {
	_, err := newServer(*c)
	return err
}

func newServer(c LDAPConfig) (server, error) {
	c.UserAttribute, c.UUIDAttribute = cmp.Or(c.UserAttribute, "uid"), cmp.Or(c.UUIDAttribute, "entryUUID")
	c.GroupAttribute, c.MemberAttribute = cmp.Or(c.GroupAttribute, "cn"), cmp.Or(c.MemberAttribute, "member")
	c.UserFilter, c.Refresh = cmp.Or(c.UserFilter, "(objectClass=*)"), cmp.Or(c.Refresh, DefaultRefresh)
	s := server{LDAPConfig: c}
	u, err := url.Parse(c.URL)
	if err != nil || u.Scheme != "ldap" && u.Scheme != "ldaps" || u.Hostname() == "" || u.User != nil || len(u.Path) > 1 {
		return s, errors.New("the url must be ldaps://HOST[:PORT], or ldap://HOST[:PORT] for StartTLS")
	}
	port := "636"
	if s.startTLS = u.Scheme == "ldap"; s.startTLS {
		port = "389"
	}
	s.address = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))
	s.tls = &tls.Config{ServerName: u.Hostname(), MinVersion: tls.VersionTLS12}
	if len(c.CA) > 0 {
		if s.tls.RootCAs = x509.NewCertPool(); !s.tls.RootCAs.AppendCertsFromPEM(c.CA) {
			return s, errors.New("the ca holds no PEM certificate")
		}
	}
	return s, s.checkNames()
}

func (s *server) checkNames() error {
	for _, name := range []string{s.UserAttribute, s.UUIDAttribute, s.GroupAttribute, s.MemberAttribute} {
		if !attributeName.MatchString(name) {
			return fmt.Errorf("%q is not the name of an attribute", name)
		}
	}
	for _, base := range []string{s.UserBase, s.GroupBase} {
		if _, err := ldap.ParseDN(base); err != nil || base == "" {
			return fmt.Errorf("the base %q is not a distinguished name", base)
		}
	}
	if _, err := ldap.CompileFilter(s.UserFilter); err != nil {
		return fmt.Errorf("the user filter: %w", err)
	}
	return nil
}

// find returns a user with their groups, after checking the password if there is one.
func (s *server) find(ctx context.Context, name, password string) (*person, error) {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", s.address)
	if err != nil {
		return nil, &DirectoryError{err}
	}
	// The library takes no context; closing the socket ends whatever it waits for.
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	socket := raw
	if !s.startTLS {
		socket = tls.Client(raw, s.tls)
	}
	conn := ldap.NewConn(socket, !s.startTLS)
	conn.SetTimeout(directoryTimeout)
	conn.Start()
	defer func() { _ = conn.Close() }()
	found, err := s.queryUser(conn, name, password)
	if err != nil && !errors.Is(err, errNotInDirectory) && !errors.Is(err, errWrongPassword) {
		err = &DirectoryError{err}
	}
	return found, err
}

func (s *server) queryUser(conn *ldap.Conn, name, password string) (*person, error) {
	if s.startTLS {
		if err := conn.StartTLS(s.tls); err != nil {
			return nil, fmt.Errorf("starting TLS: %w", err)
		}
	}
	if s.BindDN != "" {
		if err := conn.Bind(s.BindDN, s.BindPassword); err != nil {
			return nil, fmt.Errorf("binding as %s: %w", s.BindDN, err)
		}
	}
	entry, err := s.user(conn, name)
	if err != nil {
		return nil, err
	}
	found, err := s.describe(conn, entry)
	if err != nil {
		return nil, err
	}
	if found.membership, err = s.membership(conn, found, entry); err != nil || password == "" {
		return found, err
	}
	err = conn.Bind(found.dn, password)
	if ldap.IsErrorAnyOf(err, ldap.LDAPResultInvalidCredentials, ldap.LDAPResultInappropriateAuthentication,
		ldap.LDAPResultUnwillingToPerform, ldap.LDAPResultConstraintViolation) {
		return nil, errWrongPassword
	}
	return found, err
}

func search(conn *ldap.Conn, base, filter string, limit int, attributes ...string) ([]*ldap.Entry, error) {
	result, err := conn.Search(&ldap.SearchRequest{
		BaseDN: base, Scope: ldap.ScopeWholeSubtree, Filter: filter, Attributes: attributes,
		SizeLimit: limit, EnforceSizeLimit: true,
	})
	if err != nil {
		return nil, fmt.Errorf("searching %s: %w", base, err)
	}
	return result.Entries, nil
}

// permanentIDs returns the attributes in which the common servers give each entry an id that is never reused.
func permanentIDs() []string { return []string{"entryUUID", "objectGUID", "nsUniqueId", "ipaUniqueID"} }

// anyOf returns a filter that matches an entry with one of the values.
func anyOf(attribute string, values []string) string {
	var filter strings.Builder
	for _, value := range values {
		fmt.Fprintf(&filter, "(%s=%s)", attribute, ldap.EscapeFilter(value))
	}
	return "(|" + filter.String() + ")"
}

// user returns the one entry that has any of the names.
func (s *server) user(conn *ldap.Conn, names ...string) (*ldap.Entry, error) {
	attributes := append(permanentIDs(), s.UserAttribute, s.UUIDAttribute, "gidNumber", "primaryGroupID", "objectSid")
	entries, err := search(conn, s.UserBase, "(&"+s.UserFilter+anyOf(s.UserAttribute, names)+")", 2, attributes...)
	if err != nil {
		return nil, err
	}
	if len(entries) != 1 {
		return nil, errNotInDirectory
	}
	return entries[0], nil
}

// describe reads who an entry is. The server ignores case and spaces, so the names are taken from the entry.
func (s *server) describe(conn *ldap.Conn, entry *ldap.Entry) (*person, error) {
	names := slices.Sorted(slices.Values(entry.GetEqualFoldAttributeValues(s.UserAttribute)))
	if len(names) == 0 {
		return nil, errNotInDirectory
	}
	if len(names) > 1 {
		// A further name that is also somebody else's would bring that user's rights.
		if _, err := s.user(conn, names...); err != nil {
			return nil, err
		}
	}
	// The name in the DN comes first, so that a name that is added later doesn't change who the user is.
	own := policy.FoldCase(nameInDN(entry.DN, s.UserAttribute))
	first := max(slices.IndexFunc(names, func(name string) bool { return policy.FoldCase(name) == own }), 0)
	found := &person{name: names[first], dn: entry.DN}
	found.aliases = slices.Delete(names, first, first+1)
	found.uuid, found.proof = s.identify(entry)
	return found, nil
}

// identify returns an entry's UUID, and the proof by which a session recognizes the entry.
func (s *server) identify(entry *ldap.Entry) (id, proof string) {
	for _, attribute := range permanentIDs() {
		proof = cmp.Or(proof, uuidText(entry.GetEqualFoldRawAttributeValue(attribute)))
	}
	id = cmp.Or(uuidText(entry.GetEqualFoldRawAttributeValue(s.UUIDAttribute)), proof)
	if !strings.EqualFold(s.UUIDAttribute, s.UserAttribute) {
		proof = cmp.Or(proof, id)
	}
	return id, proof
}

// nameInDN returns the value that an attribute has in the first part of a DN, or "".
func nameInDN(dn, attribute string) string {
	parsed, err := ldap.ParseDN(dn)
	if err != nil || len(parsed.RDNs) == 0 {
		return ""
	}
	for _, part := range parsed.RDNs[0].Attributes {
		if strings.EqualFold(part.Type, attribute) {
			return part.Value
		}
	}
	return ""
}

// uuidText spells out Active Directory's binary GUID, whose first three fields are little-endian.
func uuidText(id []byte) string {
	if len(id) != len(uuid.UUID{}) {
		return string(id)
	}
	u := uuid.UUID(id)
	slices.Reverse(u[0:4])
	slices.Reverse(u[4:6])
	slices.Reverse(u[6:8])
	return u.String()
}
