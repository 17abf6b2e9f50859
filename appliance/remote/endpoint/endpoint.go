// Package endpoint reaches the outside servers that the admin has named, and no
// others: its clients follow no redirect, use no proxy of the environment, and
// look for no credentials.
package endpoint

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
)

// Timeout is how long a server may take to connect, or to answer a request that it has received.
const Timeout = 30 * time.Second

// Server is where a server is and how to sign in to it.
type Server struct {
	URL                  string
	AccessKey, SecretKey string // both empty: anonymous
	Region               string // empty: us-east-1
	CA                   string // PEM; empty: the system's authorities
}

// TLS returns the settings for a secure connection to the server.
func (s Server) TLS() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if s.CA != "" {
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(s.CA)) {
			return nil, errors.New("the CA file holds no PEM certificate")
		}
	}
	return config, nil
}

// Client makes HTTP requests to one server.
type Client struct {
	Server
	transport *http.Transport
}

// NewClient contacts nothing yet.
func NewClient(s Server) (*Client, error) {
	if target, err := url.Parse(s.URL); err != nil || target.Scheme != "http" && target.Scheme != "https" {
		return nil, errors.New(`the URL must start with "http://" or "https://"`)
	}
	secure, err := s.TLS()
	if err != nil {
		return nil, err
	}
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := (&net.Dialer{Timeout: Timeout}).DialContext(ctx, network, address)
		return idleTimeoutConn{conn}, err
	}
	s.Region = cmp.Or(s.Region, "us-east-1")
	return &Client{s, &http.Transport{
		DialContext: dial, TLSClientConfig: secure, TLSHandshakeTimeout: Timeout, ResponseHeaderTimeout: Timeout,
		MaxIdleConnsPerHost: 16, IdleConnTimeout: Timeout, DisableCompression: true, MaxResponseHeaderBytes: 1 << 20,
	}}, nil
}

// idleTimeoutConn is a connection that fails when nothing has moved either way for a while.
type idleTimeoutConn struct{ net.Conn }

func (c idleTimeoutConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(2 * Timeout)) // the read reports a closed connection
	return c.Conn.Read(p)
}

func (c idleTimeoutConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(2 * Timeout)) // the write reports a closed connection
	return c.Conn.Write(p)
}

type guardKey struct{}

// WithGuard returns a context under which a request is sent only if guard, called just before, returns nil. One
// piece of work can take many requests and retries, and a grid's head must stop as soon as it may have been deposed.
func WithGuard(ctx context.Context, guard func() error) context.Context {
	return context.WithValue(ctx, guardKey{}, guard)
}

// Do makes one round trip. Its errors don't quote the URL, which may hold a token.
func (c *Client) Do(request *http.Request) (*http.Response, error) {
	if guard, guarded := request.Context().Value(guardKey{}).(func() error); guarded {
		if err := guard(); err != nil {
			if request.Body != nil {
				_ = request.Body.Close() // as a round trip would
			}
			return nil, err
		}
	}
	return c.transport.RoundTrip(request)
}

// Close drops the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Credentials returns the server's keys for an AWS client.
func (c *Client) Credentials() aws.CredentialsProvider {
	if c.AccessKey == "" {
		return aws.AnonymousCredentials{}
	}
	return aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
		return aws.Credentials{AccessKeyID: c.AccessKey, SecretAccessKey: c.SecretKey}, nil
	})
}

// SetPassword signs a request with the server's keys, or else with the name and password in its URL.
func (c *Client) SetPassword(request *http.Request) {
	if user := request.URL.User; c.AccessKey != "" {
		request.SetBasicAuth(c.AccessKey, c.SecretKey)
	} else if user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
}

// BlamesRequest reports whether a status is about what was sent, so that other requests may succeed.
func BlamesRequest(status int) bool {
	switch status {
	case http.StatusBadRequest, http.StatusConflict, http.StatusRequestEntityTooLarge, http.StatusRequestURITooLong,
		http.StatusUnprocessableEntity, http.StatusRequestHeaderFieldsTooLarge:
		return true
	}
	return false
}

// MayBlameRequest reports whether servers use a status both for faults of their own and for one
// request: a firewall denies one body with 403, and a handler that can't parse one answers 500.
func MayBlameRequest(status int) bool {
	switch status {
	case http.StatusUnauthorized, http.StatusRequestTimeout, http.StatusTooManyRequests:
		return false
	}
	return status >= http.StatusBadRequest && status <= http.StatusNotImplemented
}

// Failure returns the error for a response that isn't a success, with the start of its body.
func Failure(response *http.Response) error {
	start, _ := io.ReadAll(io.LimitReader(response.Body, 200)) // the status is enough
	return fmt.Errorf("the server answered %d %q", response.StatusCode, strings.TrimSpace(string(start)))
}

// Service is what kind of server a URN names.
type Service string

// The services.
const (
	S3      Service = "s3"
	SNS     Service = "sns"
	Kafka   Service = "kafka"
	Webhook Service = "webhook"
	Search  Service = "es"
)

// URN is an endpoint's name: "urn:SITE:SERVICE:REGION:ACCOUNT:RESOURCE", or the same after "arn".
type URN string

func (u URN) element(i int) string {
	if elements := strings.SplitN(string(u), ":", 6); len(elements) == 6 {
		return elements[i]
	}
	return ""
}

// Service returns the third element.
func (u URN) Service() Service { return Service(u.element(2)) }

// Region returns the fourth element.
func (u URN) Region() string { return u.element(3) }

// Resource returns the last element: a bucket, a topic, or "domain/index/type".
func (u URN) Resource() string { return u.element(5) }
