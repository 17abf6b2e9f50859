package grid

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/trust"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// The binary has one version and the machine's clock, so the test itself plays the nodes that have others.
func TestARefusedNodeIsToldTheCause(t *testing.T) {
	t.Parallel()
	g := gridtest.New(t, gridtest.Options{Nodes: 1, Node: harness.Options{Grid: gridtest.Steady}})
	first, second, third := g.Nodes[0], g.NewNode("n2"), g.NewNode("n3")
	first.Run("grid", "init")
	first.Launch()
	var brief api.Token
	harness.Must(t, json.Unmarshal([]byte(g.Token("--lifetime", "1s", "--json")), &brief))
	token := g.Token()
	second.Run("node", "join", token)
	second.Launch()

	third.Try("node", "join", token).Expect(t, 1, "already been used")
	time.Sleep(time.Until(brief.Expires.Add(time.Second))) // the time is given in whole seconds
	third.Try("node", "join", brief.Token).Expect(t, 1, "expired")
	token = g.Token()
	second.Kill()
	second.Try("node", "join", token).Expect(t, 1, "already the node n2")
	second.Launch()
	g.NewNode("n1").Try("node", "join", g.Token()).Expect(t, 1, "is taken")
	if _, err := os.Stat(third.Drives[0]); err == nil {
		t.Error("a node that was refused has formatted a drive")
	}

	for cause, options := range map[string]link.Options{
		"incompatible versions": {Versions: link.Versions{Oldest: 99, Newest: 99}},
		"clock":                 {Now: func() time.Time { return time.Now().Add(time.Hour) }},
	} {
		joiner := join.Joiner{Name: "n4", Address: g.Hub() + ":9400", Link: options}
		var err error
		joiner.Token, err = join.ParseToken(g.Token())
		harness.Must(t, err)
		joiner.Key, err = trust.NewKey()
		harness.Must(t, err)
		_, err = joiner.Join(t.Context())
		harness.Contains(t, fmt.Sprint(err), cause)
	}
	refusesAStranger(t, first)

	// The first machine becomes the founder of another grid, at the address that the second node and the token know.
	token = g.Token()
	first.Kill()
	harness.Must(t, os.RemoveAll(first.StateDir))
	first.Try("grid", "init").Expect(t, 1, "nothing was changed")
	first.Run("grid", "init", "--force")
	first.Launch()
	g.Token()
	third.Try("node", "join", token).Expect(t, 1, "another grid")
	harness.Eventually(t, "the second node to say why it is alone", func() bool {
		return strings.Contains(second.Try("status").Stdout, "another grid")
	})
}

// refusesAStranger shows a node a certificate that has the grid's names, and another authority's signature.
func refusesAStranger(t *testing.T, n *gridtest.Node) {
	t.Helper()
	own, err := trust.Folder(n.StateDir + "/grid").Identity()
	harness.Must(t, err)
	forger, err := trust.NewGrid(own.Pool, "n2")
	harness.Must(t, err)
	forger.Grid = own.Grid
	stranger, err := forger.NewNode("n2")
	harness.Must(t, err)
	ask := func(id *trust.Identity, port int) error {
		certificate, err := id.TLS()
		harness.Must(t, err)
		client := http.Client{Timeout: harness.Patience, Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{
			InsecureSkipVerify:   true,
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil },
		}}}
		answer, err := client.Get(fmt.Sprintf("https://%s:%d/version", n.Address, port))
		if err != nil {
			return err
		}
		return answer.Body.Close()
	}
	harness.Must(t, ask(own, 9402))
	for _, etcdPort := range []int{9401, 9402} {
		if ask(stranger, etcdPort) == nil {
			t.Errorf("port %d answers a stranger", etcdPort)
		}
	}
	stranger.Authority = own.Authority
	dialer, err := link.NewDialer(stranger, func(string) (string, bool) { return n.Address + ":9400", true }, link.Options{})
	harness.Must(t, err)
	_, err = dialer.Dial(t.Context(), n.Name, "gate")
	harness.Contains(t, fmt.Sprint(err), "not from the grid's authority")
}
