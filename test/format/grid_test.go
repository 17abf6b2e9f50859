package format_test

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	endpoints "github.com/aws/smithy-go/endpoints"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// gridSection gives a node a loopback address of its own, which it derives from a port that no other test has.
func gridSection(t *testing.T, node string) string {
	port := netip.MustParseAddrPort(harness.FreeAddress(t)).Port()
	return fmt.Sprintf("node = %q\nlisten = \"127.%d.%d.1:9400\"\nhold = \"1m\"", node, port>>8, port&0xff)
}

// relay sends a client's requests to the URL that it holds.
type relay struct{ atomic.Pointer[string] }

func (r *relay) use(options *s3.Options) { options.EndpointResolverV2 = r }

func (r *relay) ResolveEndpoint(ctx context.Context, params s3.EndpointParameters) (endpoints.Endpoint, error) {
	params.Endpoint = r.Load()
	return s3.NewDefaultEndpointResolverV2().ResolveEndpoint(ctx, params)
}

func TestAPoolOfVersion1BecomesAGridAndLosesItsFirstNode(t *testing.T) {
	s := newSample(t)
	s.unpack(t, "testdata/pool-1.tar.zst")
	s.Options.Grid, s.Options.NoCheck, s.Options.Mount = gridSection(t, "n1"), true, false
	s.WriteConfig()

	key := s.Dir + "/master.key"
	harness.Must(t, os.Rename(key, key+".away"))
	harness.Contains(t, s.Try("grid", "init").Stderr, "Restore the file from its backup")
	harness.Must(t, os.Rename(key+".away", key))
	harness.Contains(t, s.Run("grid", "init", "--dry-run"), "Nothing was changed")
	s.Run("grid", "init")
	// The identity is stored last, so this is what a crash before that step leaves.
	harness.Must(t, os.Remove(s.StateDir+"/grid/identity.json"))
	harness.Contains(t, s.Run("grid", "init"), "Converted the pool")

	s.Start()
	s.readObjects(t)
	s.readHistory(t)
	relay := new(relay)
	relay.Store(new(s.URL))
	load := harness.NewLoad(t, harness.NewBucket(t, s.Client(gridtest.Patient, relay.use), "load"))
	load.Run(20)
	if status := s.Status(); status.Health != api.HealthDegraded || status.Grid.CanLoseNode || status.Grid.CanLoseDrives != 2 {
		t.Fatalf("a grid of one node is %s: %+v", status.Health, status.Grid)
	}

	load.Start()
	nodes := []*harness.Daemon{join(t, s.Daemon, "n2"), join(t, s.Daemon, "n3")}
	harness.Eventually(t, "the grid can lose a node", func() bool { return s.Status().Health == api.HealthOK })
	s.Options.Pool = "parity = 3"
	s.WriteConfig()
	s.Try("respread", "--wait").Expect(t, 2, "basalt config apply")
	s.Run("config", "apply")
	harness.Contains(t, nodes[0].Run("respread", "--wait"), "The pool has parity 3")
	harness.Must(t, load.Stop())
	harness.Eventually(t, "the grid can lose a node again", func() bool { return s.Status().Health == api.HealthOK })

	s.Kill()
	for _, drive := range s.Drives {
		harness.Must(t, os.Remove(drive))
	}
	s = &sample{Daemon: nodes[0]}
	harness.Eventually(t, "another node is the head", func() bool { return s.Status().Health == api.HealthDegraded })
	s.readObjects(t)
	s.readHistory(t)
	b := harness.Bucket{Client: s.Client(), Name: "files"}
	same(t, "the draft", text(6))(b.Get("draft"))
	relay.Store(new(s.URL))
	load.Verify()
	s.Run("check")
}

func TestAPoolOfVersion1ChangesItsParityAndKeepsItsVersion(t *testing.T) {
	s := newSample(t)
	s.unpack(t, "testdata/pool-1.tar.zst")
	s.Options.Pool = "parity = 3"
	s.WriteConfig()
	s.Start()
	s.Run("respread", "--wait")
	if status := s.Status(); status.Format != 1 || status.Parity != 3 {
		t.Fatalf("it has format %d and parity %d", status.Format, status.Parity)
	}
	s.Stop()
	s.Run("check")
	for _, drive := range s.Drives[1:] {
		harness.Must(t, os.Remove(drive))
	}
	harness.Must(t, os.RemoveAll(s.StateDir))
	s.Options.NoCheck = true
	s.Start()
	s.readObjects(t)
	s.readHistory(t)
	s.Kill()
}

func TestAConvertedMachineKeepsItsClassesAndItsSpares(t *testing.T) {
	d := harness.New(t, harness.Options{
		Drives: 4, DriveMiB: 64, NoCheck: true,
		Pool:  "spares = ['spare*']\n[[pool.class]]\nname = 'cold'\ndrives = ['c1.img', 'c2.img', 'c3.img']",
		Extra: "[[ilm.rule]]\nname = 'cold'\ningest = 'strict'\n[[ilm.rule.placement]]\nclass = 'cold'",
	})
	d.Run("init")
	d.Start()
	b := harness.NewBucket(t, d.Client(), "bucket")
	harness.Must(t, b.Put("before", noise()))
	d.Run("drive", "replace", d.Drives[0], d.NewDrive("unlisted"), "--wait")
	d.Kill()
	d.Drives, d.Options.Grid = d.Drives[1:], gridSection(t, "n1")
	d.WriteConfig()
	spare := d.NewDrive("spare1")
	harness.Contains(t, d.Try("grid", "init").Stderr, "Created the master key")

	d.Start()
	t.Cleanup(d.Kill)
	harness.Must(t, b.Put("after", noise()))
	harness.Eventually(t, "the spare is known", func() bool { return slices.Equal(d.Status().Spares, []string{"n1:" + spare}) })
	d.Run("drive", "add", d.NewDrive("c4.img"), "--class", "cold", "--wait")
	status := d.Status()
	if len(status.Drives) != 8 || slices.ContainsFunc(status.Drives, func(drive api.Drive) bool { return !drive.Up || drive.Class == "cold" && drive.UsedBytes == 0 }) {
		t.Fatalf("the drives are %+v", status.Drives)
	}
	same(t, "before", noise())(b.Get("before"))
	same(t, "after", noise())(b.Get("after"))
}

// join starts one more node.
func join(t *testing.T, first *harness.Daemon, name string) *harness.Daemon {
	d := harness.New(t, harness.Options{Drives: 3, DriveMiB: 256, Grid: gridSection(t, name), NoTenants: true, NoCheck: true})
	d.Run("node", "join", strings.TrimSpace(first.Run("grid", "token")))
	d.Start()
	t.Cleanup(d.Kill)
	return d
}
