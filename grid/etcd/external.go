package etcd

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/basaltstore/basalt/grid/trust"
)

const maxEndpoints = 16

// CheckExternal returns an error if the settings for the user's own cluster can't work. It doesn't connect.
func CheckExternal(settings trust.ExternalEtcd) error {
	_, err := externalTargets(settings)
	return err
}

func externalTargets(settings trust.ExternalEtcd) (targets []target, _ error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if len(settings.CA) > 0 {
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(settings.CA) {
			return nil, errors.New("the file with etcd's certificate authority has no certificate in PEM")
		}
	}
	if len(settings.Certificate)+len(settings.Key) > 0 {
		certificate, err := tls.X509KeyPair(settings.Certificate, settings.Key)
		if err != nil {
			return nil, fmt.Errorf("the certificate and key for etcd: %w", err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	if settings.User == "" && settings.Password != "" {
		return nil, errors.New("a password for etcd needs a user")
	}
	if len(settings.Endpoints) > maxEndpoints {
		return nil, fmt.Errorf("grid.etcd has %d endpoints, and the limit is %d", len(settings.Endpoints), maxEndpoints)
	}
	for i, endpoint := range settings.Endpoints {
		u, err := url.Parse(endpoint)
		if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" ||
			strings.TrimSuffix(endpoint, "/") != u.Scheme+"://"+u.Host {
			// It isn't quoted, as it may have a password in it.
			return nil, fmt.Errorf("endpoint %d of grid.etcd is not of the form https://HOST:PORT or http://HOST:PORT", i+1)
		}
		t := target{net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "2379")), credentials.NewTLS(config)}
		if u.Scheme == "http" {
			if config.RootCAs != nil || config.Certificates != nil {
				return nil, fmt.Errorf("there are certificates for etcd, but %s doesn't use TLS", endpoint)
			}
			t.security = insecure.NewCredentials()
		}
		targets = append(targets, t)
	}
	return targets, nil
}
