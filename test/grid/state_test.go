package grid

import (
	"crypto/tls"
	"crypto/x509"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestANodeWhoseFileLacksTheDomainsOrTheAuditLogIsNotCaughtOut(t *testing.T) {
	t.Parallel()
	g := gridtest.New(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, TLS: true}})
	first, joined := g.Nodes[0], g.Nodes[1]
	first.Options.S3 = "domains = ['s3.example.com']\n[audit]\ndir = 'audit'"
	first.WriteConfig()
	g.Form()

	address, err := url.Parse(joined.TLSURL)
	harness.Must(t, err)
	harness.Eventually(t, "a certificate for the grid's domain", func() bool {
		trusted := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "bucket.s3.example.com"}
		pem, _ := os.ReadFile(joined.CertificateFile())
		trusted.RootCAs.AppendCertsFromPEM(pem)
		conn, err := (&tls.Dialer{Config: trusted}).DialContext(t.Context(), "tcp", address.Host)
		return err == nil && conn.Close() == nil
	})
	harness.Eventually(t, "the nodes without an audit log to be named", func() bool {
		return !slices.ContainsFunc(joined.Status().Grid.Nodes, func(n api.Node) bool {
			return strings.Contains(strings.Join(n.Problems, "\n"), "no audit.dir") == (n.Name == first.Name)
		})
	})
}
