package grid

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func inSites(sites ...string) gridtest.Options {
	options := hasty(len(sites))
	options.Sites = sites
	return options
}

// bySite returns the nodes of a site, and all others.
func bySite(g *gridtest.Grid, sites []string, site string) (in, others []*gridtest.Node) {
	for i, n := range g.Nodes {
		if sites[i] == site {
			in = append(in, n)
		} else {
			others = append(others, n)
		}
	}
	return in, others
}

// withoutSite kills a site's nodes for the time of a call, and waits until the grid could do so again.
func withoutSite(g *gridtest.Grid, sites []string, site string, meanwhile func(left []*gridtest.Node)) {
	lost, left := bySite(g, sites, site)
	for _, n := range lost {
		n.Kill()
	}
	meanwhile(left)
	for _, n := range lost {
		n.Launch()
	}
	g.AwaitWhole()
}

func awaitWords(t *testing.T, n *gridtest.Node, parts ...string) {
	t.Helper()
	harness.Eventually(t, "the status to say "+strings.Join(parts, " and "), func() bool {
		said := n.Try("status").Stdout
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(said, part) })
	})
}

func atLevel(level string) func(*s3.Options) {
	return s3.WithAPIOptions(smithyhttp.SetHeaderValue("Consistency-Control", level))
}

func TestSixNodesInThreeSitesLoseASiteAndKeepDataWhereRulesSay(t *testing.T) {
	t.Parallel()
	options := inSites("east", "east", "west", "west", "north", "north")
	g := gridtest.Start(t, options)
	c, first := startClients(t, g), g.Nodes[0]
	c.awaitProgress(g.Nodes...)
	withoutSite(g, options.Sites, options.Sites[slices.Index(g.Nodes, g.Head())], func(left []*gridtest.Node) {
		c.awaitProgress(left...)
		awaitWords(t, left[0], "degraded", "the grid is without")
	})
	c.stop()

	local, body := newBucket(t, first, "local"), harness.Noise(1, 300<<10)
	harness.Must(t, local.Put("key", body))
	place := func(placement string) {
		first.Options.Extra = "[[ilm.rule]]\nname = 'local'\nbucket = 'local'\nplacement = [{ " + placement + " }]\n"
		first.WriteConfig()
	}
	for placement, refusal := range map[string]string{"sites = ['south']": `the site "south"`, "sites = ['east', 'west'], code = '4+2'": "needs 6 shards"} {
		place(placement)
		harness.Eventually(t, "a refusal of "+placement, func() bool {
			result := first.Try("config", "apply")
			return result.Exit != 0 && strings.Contains(result.Stderr, refusal)
		})
	}
	place("sites = ['north']")
	harness.Eventually(t, "the rule to be applied", func() bool { return first.Try("config", "apply").Exit == 0 })
	awaitWords(t, first, "any one site", "300 KiB", `the rule "local"`, "north")
	withoutSite(g, options.Sites, "north", func(left []*gridtest.Node) {
		c.readEverything(left[0])
		if _, err := (harness.Bucket{Client: first.Client(), Name: "local"}).Get("key"); statusOf(err) != http.StatusServiceUnavailable {
			t.Errorf("the object is not only in north: %v", err)
		}
	})
	expectObject(t, local, "key", body)
	c.check(t)
}

func TestTwoSitesAndAWitnessLoseEitherSite(t *testing.T) {
	t.Parallel()
	options := inSites("east", "east", "west", "west", "")
	options.Witness, options.Node.S3 = true, "default_consistency = 'strong-global'"
	g := gridtest.Start(t, options)
	witness := g.Nodes[4]
	strict, body := newBucket(t, witness, "strict"), harness.Noise(1, 12<<20)
	harness.Must(t, strict.Put("key", body))
	if n := witness.Status().Grid.Nodes[4]; n.Role != api.RoleWitness || !n.Voter {
		t.Errorf("the witness is %+v", n)
	}
	g.Nodes[0].Options.S3 = ""
	g.Nodes[0].WriteConfig()
	harness.Eventually(t, "the default level to be applied", func() bool { return g.Nodes[0].Try("config", "apply").Exit == 0 })

	c := startClients(t, g)
	c.awaitProgress(g.Nodes...)
	site := options.Sites[slices.Index(g.Nodes, g.Head())]
	withoutSite(g, options.Sites, site, func(left []*gridtest.Node) {
		c.awaitProgress(left...)
		expectObject(t, strict, "key", body)
		if err := (harness.Bucket{Client: witness.Client(), Name: "strict"}).Put("key", nil); statusOf(err) != http.StatusServiceUnavailable {
			t.Errorf("a write to one site at strong-global: %v", err)
		}
		if _, err := (harness.Bucket{Client: witness.Client(atLevel("all")), Name: "strict"}).Get("key"); statusOf(err) != http.StatusServiceUnavailable {
			t.Errorf("a read at all: %v", err)
		}
		harness.Must(t, through(witness, "strict", atLevel("strong-site")).Put("alone", body))
	})
	c.stop()

	// What the other site wrote alone has been spread since.
	withoutSite(g, options.Sites, map[string]string{"east": "west", "west": "east"}[site], func([]*gridtest.Node) {
		c.readEverything(witness)
		expectObject(t, strict, "key", body)
		expectObject(t, strict, "alone", body)
	})
	c.check(t)
}

func TestNodesOfOneSiteServeAndCanBeGivenOthers(t *testing.T) {
	t.Parallel()
	g := gridtest.New(t, inSites("east", "east", "east"))
	g.Nodes[0].Run("grid", "init")
	g.Nodes[0].Launch()
	g.Join(g.Nodes[1])
	g.Join(g.Nodes[2])
	awaitWords(t, g.Nodes[0], "3 nodes", "degraded", "all nodes are in the site east")
	b, body := newBucket(t, g.Nodes[0], "moved"), harness.Noise(1, 300<<10)
	harness.Must(t, b.Put("key", body))
	for n, site := range map[*gridtest.Node]string{g.Nodes[1]: `site = "west"`, g.Nodes[2]: ""} {
		n.Stop()
		n.Options.Grid = strings.Replace(n.Options.Grid, `site = "east"`, site, 1)
		n.WriteConfig()
		n.Launch()
	}
	withoutEachNode(g, func(left *gridtest.Node) { expectObject(t, through(left, "moved"), "key", body) })
	g.Check()
}
