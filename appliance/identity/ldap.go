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
	found, err := s.converse(conn, name, password)
	if err != nil && !errors.Is(err, errNotInDirectory) && !errors.Is(err, errWrongPassword) {
		err = &DirectoryError{err}
	}
	return found, err
}

func (s *server) converse(conn *ldap.Conn, name, password string) (*person, error) {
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
	found, err := s.user(conn, name)
	if err != nil {
		return nil, err
	}
	if found.groups, err = s.groups(conn, found); err != nil || password == "" {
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

func (s *server) user(conn *ldap.Conn, name string) (*person, error) {
	filter := fmt.Sprintf("(&%s(%s=%s))", s.UserFilter, s.UserAttribute, ldap.EscapeFilter(name))
	entries, err := search(conn, s.UserBase, filter, 2, s.UserAttribute, s.UUIDAttribute)
	if err != nil {
		return nil, err
	}
	if len(entries) != 1 {
		return nil, errNotInDirectory
	}
	// The server ignores case and spaces, and an entry may have several names. Policies must see one only.
	names := entries[0].GetEqualFoldAttributeValues(s.UserAttribute)
	if len(names) == 0 {
		return nil, errNotInDirectory
	}
	id := entries[0].GetEqualFoldRawAttributeValue(s.UUIDAttribute)
	return &person{name: slices.Min(names), uuid: uuidText(id), dn: entries[0].DN}, nil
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

// groups fails rather than return some of the groups, since a missing one might hold a deny.
func (s *server) groups(conn *ldap.Conn, found *person) ([]string, error) {
	member := found.dn
	if strings.EqualFold(s.MemberAttribute, "memberUid") {
		member = found.name
	}
	filter := fmt.Sprintf("(%s=%s)", s.MemberAttribute, ldap.EscapeFilter(member))
	entries, err := search(conn, s.GroupBase, filter, maxGroups, s.GroupAttribute)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.GetEqualFoldAttributeValues(s.GroupAttribute)...)
	}
	return names, err
}
