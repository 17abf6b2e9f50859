package etcd

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"testing"

	"github.com/basaltstore/basalt/grid/trust"
)

func TestTheGuardTakesOnlyAShortHandshake(t *testing.T) {
	c := Config{Identity: must(trust.NewGrid("p", "n0")), Folder: trust.Folder(t.TempDir()), Address: loopback(), Log: slog.New(slog.DiscardHandler)}
	k := must(newKeys(c))
	g := must(openGuard(c, k))
	defer g.folder.Close()
	defer g.close()
	inner := must(net.Listen("unix", g.socket(peerPort)))
	defer inner.Close()
	go func() {
		for conn, err := inner.Accept(); err == nil; conn, err = inner.Accept() {
			_, _ = conn.Write([]byte{1}) // The caller notices if it fails.
			conn.Close()
		}
	}()
	reaches := func(ctx context.Context, padding int) bool {
		certificate, config := must(c.Identity.TLS()), k.clientTLS()
		for range padding {
			certificate.Certificate = append(certificate.Certificate, c.Identity.Authority)
		}
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil }
		conn, err := (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", portAfter(c.Address, peerPort))
		if err != nil {
			return false
		}
		defer conn.Close()
		n, _ := conn.Read(make([]byte, 1))
		return n == 1
	}
	eventually(t, "a member is passed on", func() bool { return reaches(t.Context(), 0) })
	if reaches(t.Context(), 100) {
		t.Error("the guard has taken in a chain of 100 certificates")
	}
}
