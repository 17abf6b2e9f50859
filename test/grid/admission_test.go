package grid

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/trust"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func expectMountedFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Fatalf("%s holds %q, not %q; error %v", path, got, want, err)
	}
}

// expectOnlyTheMount shows a client's certificate to the other services of a node, and to its member of etcd.
func expectOnlyTheMount(t *testing.T, c *gridtest.Client, n *gridtest.Node) {
	t.Helper()
	var id struct{ Key, Certificate, Authority []byte }
	stored, err := os.ReadFile(c.StateDir + "/client.json")
	harness.Must(t, errors.Join(err, json.Unmarshal(stored, &id)))
	key, err := x509.ParsePKCS8PrivateKey(id.Key)
	harness.Must(t, err)
	certificate := tls.Certificate{Certificate: [][]byte{id.Certificate}, PrivateKey: key}
	dialer := link.NewClientDialer(trust.Fingerprint(id.Authority), certificate, link.Options{Handshake: harness.Patience})
	for _, service := range []link.Service{"gate", "standby", "forward", "daemon", "hardware", "keys", "join"} {
		if _, err := dialer.Dial(t.Context(), n.Address+":9400", service); !strings.Contains(fmt.Sprint(err), "only for nodes") {
			t.Errorf("the service %s answered a client with %v", service, err)
		}
	}
	web := http.Client{Timeout: harness.Patience, Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{
		InsecureSkipVerify:   true, // The test is of the node's check, and not of the client's.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil },
	}}}
	for _, port := range []string{":9401", ":9402"} {
		if response, err := web.Get("https://" + n.Address + port + "/version"); err == nil {
			t.Errorf("etcd's port %s answered a client with %s", port, response.Status)
			response.Body.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("etcd doesn't listen: %v", err)
		}
	}
}

func TestEveryNodeMountsAndARevocationOutlastsTheHead(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Mount: true, Grid: gridtest.Steady}})
	late := g.Nodes[2]
	config, err := os.OpenFile(late.Config, os.O_WRONLY|os.O_APPEND, 0)
	harness.Must(t, err)
	_, err = config.WriteString("[[mount]]\npath = 'one'\ntenant = 'main'\nbucket = 'files'\n")
	harness.Must(t, errors.Join(err, config.Close()))
	late.Restart()
	harness.Eventually(t, "a mount to miss its bucket", func() bool { return strings.Contains(late.Try("status").Stdout, "has no bucket") })
	g.AwaitWhole()
	bucket := newBucket(t, g.Nodes[0], "files")
	for _, n := range g.Nodes {
		g.AwaitMounts(n)
		harness.Must(t, os.WriteFile(n.Mount+"/files/"+n.Name, []byte(n.Name), 0o644))
		expectObject(t, bucket, n.Name, []byte(n.Name))
	}
	kept, revoked := g.StartClient("--name", "kept"), g.StartClient("--name", "revoked")
	expectMountedFile(t, kept.Mount+"/files/n3", "n3")
	if status := g.Nodes[1].Status(); len(status.Clients) != 2 || len(status.NodeSessions) != 4 {
		t.Errorf("the clients are %+v, and the nodes' sessions %+v", status.Clients, status.NodeSessions)
	}
	expectOnlyTheMount(t, kept, g.Nodes[0])
	g.Nodes[2].Run("client", "revoke", "revoked")
	revoked.Kill()

	// Neither kind of token can be rewritten as the other.
	forNode, err := join.ParseToken(g.Token())
	harness.Must(t, err)
	forMount, err := join.ParseMountToken(g.Token("--mount", "main"))
	harness.Must(t, err)
	forNode.ForMount, forMount.ForMount = true, false
	harness.NewMountClient(t, forNode.Encode()).Try().Expect(t, 1, "the token is unknown")
	g.NewNode("n4").Try("node", "join", forMount.Encode()).Expect(t, 1, "doesn't know this token")

	// A head that stops publishes what is open in its own mount.
	head := g.Head()
	file, err := os.Create(head.Mount + "/files/open")
	harness.Must(t, err)
	defer file.Close()
	_, err = file.WriteString("never closed")
	harness.Must(t, err)
	head.Stop()
	if harness.Mounted(t, head.Mount) {
		t.Error("the stopped node has left its mount")
	}
	expectMountedFile(t, kept.Mount+"/files/open", "never closed")
	for _, n := range g.Others(head) {
		expectMountedFile(t, n.Mount+"/files/open", "never closed")
	}
	revoked.Try().Expect(t, 1, "revoked")
	kept.Stop()

	// After an unmount from outside, a reload mounts again.
	n := g.Others(head)[0]
	harness.Run(t, "umount", n.Mount)
	harness.Eventually(t, "the status to miss the mount", func() bool { return strings.Contains(n.Run("status"), "is down: it was unmounted") })
	n.Run("reload")
	g.AwaitMounts(n)
	expectMountedFile(t, n.Mount+"/files/n1", "n1")
}

func TestAClientOfASingleMachineStaysOneOfItsGrid(t *testing.T) {
	t.Parallel()
	g := gridtest.New(t, gridtest.Options{Node: harness.Options{Drives: 3, Grid: gridtest.Steady + "mount_grace = '10m'\n"}})
	first := g.Nodes[0]
	first.Run("init")
	first.Start()
	newBucket(t, first, "files")
	c := g.StartClient()
	harness.Must(t, os.WriteFile(c.Mount+"/files/early", []byte("single"), 0o644))

	first.Stop()
	first.Run("grid", "init")
	first.Start()
	harness.Must(t, os.WriteFile(c.Mount+"/files/later", []byte("one node"), 0o644))
	g.Join(g.Nodes[1])
	g.Join(g.Nodes[2])
	harness.Eventually(t, "the client to learn of the new nodes", func() bool {
		peers, _ := os.ReadFile(c.StateDir + "/peers.json")
		return strings.Contains(string(peers), g.Nodes[1].Address) && strings.Contains(string(peers), g.Nodes[2].Address)
	})
	g.Insist("respread", "--wait")
	g.AwaitWhole()
	first.Stop()
	harness.Must(t, os.WriteFile(c.Mount+"/files/last", []byte("another head"), 0o644))
	expectObject(t, through(g.Nodes[1], "files"), "last", []byte("another head"))
	expectMountedFile(t, c.Mount+"/files/early", "single")
	c.Stop()

	// Its drives say that it is a node.
	harness.Must(t, os.RemoveAll(first.StateDir))
	first.Try("serve").Expect(t, 1, "is not a node of a grid", "node join")
	g.Check()
}
