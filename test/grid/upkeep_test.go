package grid

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/grid/trust"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

const secretText = "only the master key opens this"

func storeSecret(t *testing.T, n *gridtest.Node) {
	t.Helper()
	b := newBucket(t, n, "secrets")
	_, err := b.Client.PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: &b.Name, Key: new("secret"), Body: strings.NewReader(secretText), ServerSideEncryption: types.ServerSideEncryptionAes256,
	})
	harness.Must(t, err)
}

func expectSecret(t *testing.T, n *gridtest.Node) {
	t.Helper()
	expectObject(t, through(n, "secrets"), "secret", []byte(secretText))
}

func keyFile(n *gridtest.Node) string { return filepath.Join(n.StateDir, "grid", "master.key") }

// loseState empties a node's state directory, and restores only its master keys.
func loseState(t *testing.T, n *gridtest.Node) {
	t.Helper()
	backup, err := os.ReadFile(keyFile(n))
	harness.Must(t, err)
	harness.Must(t, os.RemoveAll(n.StateDir))
	harness.Must(t, trust.WriteFile(keyFile(n), backup))
}

func masterKeys(t *testing.T, n *gridtest.Node) []string {
	t.Helper()
	keys, err := keyring.Load(keyFile(n))
	harness.Must(t, err)
	return keys.Fingerprints()
}

func awaitOneMasterKey(t *testing.T, g *gridtest.Grid) (key string) {
	t.Helper()
	harness.Eventually(t, "every node to have one master key, and the same", func() bool {
		key = masterKeys(t, g.Nodes[0])[0]
		return !slices.ContainsFunc(g.Nodes, func(n *gridtest.Node) bool { return !slices.Equal(masterKeys(t, n), []string{key}) })
	})
	return key
}

// The recovery starts on a node whose file has no tenants, and that has missed the last changes.
func TestAGridIsRecoveredAfterEveryStateDirectoryIsLost(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(3))
	founder, second, late := g.Nodes[0], g.Nodes[1], g.Nodes[2]
	storeSecret(t, founder)
	c := startClients(t, g)
	late.Kill()
	late.Try("grid", "recover").Expect(t, 1, "the grid is alive")
	loseState(t, late)
	late.Try("grid", "recover").Expect(t, 1, "the grid is alive")

	founder.Options.Extra = "quota = \"7TiB\"\n"
	founder.WriteConfig()
	harness.Eventually(t, "the configuration to be applied", func() bool { return founder.Try("config", "apply").Exit == 0 })
	g.Insist("key", "rotate")
	key := masterKeys(t, founder)[0]
	c.awaitProgress(founder, second)
	before := g.Head().Status().Grid
	founder.Kill()
	second.Kill()
	harness.Must(t, os.RemoveAll(founder.StateDir))
	loseState(t, second)

	late.Run("grid", "recover")
	late.Launch()
	harness.Eventually(t, "the first node to say what it waits for", func() bool {
		status := late.Try("status").Stdout
		return strings.Contains(status, "to be sure of the newest root") && strings.Contains(status, "basalt node join")
	})
	g.Join(second)
	c.awaitProgress(late, second)
	g.Join(founder)
	g.AwaitWhole()
	after := g.Head().Status().Grid
	if after.ID != before.ID || after.Term <= before.Term || after.ConfigRevision != before.ConfigRevision {
		t.Errorf("the grid was %+v, and is %+v", before, after)
	}
	if shown := late.Run("config", "show"); !strings.Contains(shown, fmt.Sprint(7<<40)) || strings.Contains(shown, harness.MainAccount().SecretKey) {
		t.Errorf("the grid's configuration is:\n%s", shown)
	}
	if got := awaitOneMasterKey(t, g); got != key {
		t.Errorf("the master key is %s, and was %s", got, key)
	}
	expectSecret(t, late)
	c.stop()
	c.readEverything(founder)
	c.check(t)
}

func TestAGridIsRecoveredAfterLosingEtcdAndItsOldHeadDoesNoHarm(t *testing.T) {
	t.Parallel()
	for name, external := range map[string]bool{"most of the embedded one": false, "the user's own": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			options := hasty(3)
			options.ExternalEtcd = external
			g := gridtest.Start(t, options)
			c := startClients(t, g)
			c.awaitProgress(g.Nodes...)
			old := g.Head()
			rest := g.Others(old)
			old.Freeze()
			for _, n := range rest {
				n.Kill()
				harness.Must(t, os.RemoveAll(filepath.Join(n.StateDir, "grid", "etcd")))
			}
			if external {
				g.Etcd.Wipe()
			}
			rest[0].Run("grid", "recover")
			rest[0].Launch()
			var token harness.Result
			harness.Eventually(t, "a token", func() bool {
				token = rest[0].Try("grid", "token")
				return token.Exit == 0
			})
			rest[1].Run("node", "join", strings.TrimSpace(token.Stdout))
			rest[1].Launch()
			c.awaitProgress(rest...)
			c.ambush(old)
			old.Thaw()
			c.awaitProgress(rest...)
			old.Kill()
			g.Join(old)
			g.AwaitWhole()
			c.stop()
			c.readEverything(old)
			c.check(t)
		})
	}
}

// expiry returns when the certificate runs out that a port of a node shows.
func expiry(t *testing.T, n *gridtest.Node, port int) (end time.Time) {
	t.Helper()
	conn, err := tls.Dial("tcp", fmt.Sprintf("%s:%d", n.Address, port), &tls.Config{
		InsecureSkipVerify: true, NextProtos: map[int][]string{9400: {"basalt/join"}}[port],
		VerifyConnection: func(state tls.ConnectionState) error {
			end = state.PeerCertificates[0].NotAfter
			return nil
		},
	})
	harness.Must(t, err)
	conn.Close()
	return end
}

// etcdAnswers reports whether one of etcd's ports serves a machine with an identity.
func etcdAnswers(t *testing.T, n *gridtest.Node, port int, id *trust.Identity) bool {
	t.Helper()
	certificate, err := id.TLS()
	harness.Must(t, err)
	conn, err := tls.Dial("tcp", fmt.Sprintf("%s:%d", n.Address, port), &tls.Config{InsecureSkipVerify: true, Certificates: []tls.Certificate{certificate}})
	harness.Must(t, err)
	defer conn.Close()
	if _, err = fmt.Fprint(conn, "GET /version HTTP/1.1\r\nHost: etcd\r\n\r\n"); err == nil {
		_, err = conn.Read(make([]byte, 1))
	}
	return err == nil
}

func TestKeysAndCertificatesChangeWhileTheGridServes(t *testing.T) {
	t.Parallel()
	options := hasty(3)
	options.Node.Grid += "certificate_life = \"10s\"\n"
	g := gridtest.Start(t, options)
	storeSecret(t, g.Nodes[0])
	c := startClients(t, g)
	head := g.Head()
	away := g.Others(head)[0]
	old := masterKeys(t, away)[0]
	ends := map[int]time.Time{9400: expiry(t, away, 9400), 9401: expiry(t, away, 9401), 9402: expiry(t, away, 9402)}

	away.Kill()
	harness.Contains(t, g.Insist("key", "rotate"), "until the new one has reached "+away.Name)
	if keys := masterKeys(t, head); keys[0] == old || !slices.Contains(keys, old) {
		t.Fatalf("while a node is away with %s, the head has %v", old, keys)
	}
	for port, end := range ends {
		time.Sleep(time.Until(end)) // All that the nodes showed at the beginning has run out.
		if renewed := expiry(t, head, port); !renewed.After(end) {
			t.Errorf("port %d shows a certificate until %v", port, renewed)
		}
	}
	c.awaitProgress(g.Others(away)...)
	away.Launch()
	g.AwaitWhole()
	if awaitOneMasterKey(t, g) == old {
		t.Error("the master key is still the old one")
	}
	g.Insist("grid", "move-head", away.Name)
	expectSecret(t, away)

	// A machine that has been replaced keeps its own key and the authority's.
	stolen, err := trust.Folder(head.StateDir + "/grid").Identity()
	harness.Must(t, err)
	if !etcdAnswers(t, away, 9402, stolen) {
		t.Fatal("etcd refuses a member")
	}
	head.Kill()
	harness.Must(t, os.RemoveAll(head.StateDir))
	g.Join(head)
	g.AwaitWhole()
	forged, err := stolen.NewNode(away.Name)
	harness.Must(t, err)
	for _, n := range g.Nodes {
		for _, port := range []int{9401, 9402} {
			if etcdAnswers(t, n, port, stolen) || etcdAnswers(t, n, port, forged) {
				t.Errorf("port %d of %s answers a machine that has been replaced", port, n.Name)
			}
		}
	}
	c.stop()
	c.readEverything(head)
	c.check(t)
}

func TestAGridIsRepairedAndRecoveredWithoutItsMasterKey(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(3))
	first, object := g.Nodes[0], harness.Noise(1, 1<<20)
	storeSecret(t, first)
	harness.Must(t, through(first, "secrets").Put("plain", object))
	harness.Contains(t, g.Insist("check", "--repair"), "The pool is consistent")
	expectSecret(t, first)

	for _, n := range g.Nodes {
		n.Kill()
		harness.Must(t, os.RemoveAll(n.StateDir))
	}
	first.Try("grid", "recover").Expect(t, 1, "master key", "backup")
	g.Nodes[1].Try("grid", "recover", "--lost-master-key").Expect(t, 2, "tenants")
	first.Run("grid", "recover", "--lost-master-key")
	first.Launch()
	for _, n := range g.Others(first) {
		g.Join(n)
	}
	g.AwaitWhole()
	expectObject(t, through(first, "secrets"), "plain", object)
	if _, err := (harness.Bucket{Client: first.Client(), Name: "secrets"}).Get("secret"); err == nil {
		t.Error("an encrypted object is read without its key")
	}
	storeSecret(t, first)
	expectSecret(t, first)
}
