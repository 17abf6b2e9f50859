package certificate

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const (
	generatedLifetime = 825 * 24 * time.Hour // the longest that Apple's systems accept
	renewBefore       = 30 * 24 * time.Hour
)

// GeneratedFile returns the path of the self-signed certificate, which clients take as their CA file.
func GeneratedFile(stateDir string) string { return filepath.Join(stateDir, "tls", "cert.pem") }

// ensureGenerated keeps the certificate that clients may trust already, unless it is damaged, nearly
// expired or lacks a configured name.
func ensureGenerated(config Config) (certFile, keyFile string, err error) {
	certFile = GeneratedFile(config.StateDir)
	keyFile = filepath.Join(filepath.Dir(certFile), "key.pem")
	names := []string{"localhost", "127.0.0.1", "::1"}
	names = append(names, config.Hosts...)
	if old, err := tls.LoadX509KeyPair(certFile, keyFile); err == nil && !expiresSoon(old.Leaf) &&
		!slices.ContainsFunc(names, func(name string) bool { return old.Leaf.VerifyHostname(name) != nil }) {
		return certFile, keyFile, nil
	}
	if hostname, err := os.Hostname(); err == nil {
		names = append(names, hostname)
	}
	config.Logger.Info("generating a TLS certificate", "path", certFile)
	return certFile, keyFile, generate(certFile, keyFile, names)
}

func expiresSoon(certificate *x509.Certificate) bool {
	return time.Until(certificate.NotAfter) < renewBefore
}

func generate(certFile, keyFile string, names []string) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	// It isn't a CA, so a client that trusts it trusts it for these names alone.
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "Basalt"},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().Add(generatedLifetime),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true,
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name, "*."+name)
		}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(certFile), 0o755); err != nil {
		return err
	}
	// A crash between the two files leaves a pair that doesn't load, and the next start replaces it.
	if err := os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600); err != nil {
		return err
	}
	return os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o644)
}
