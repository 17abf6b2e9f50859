package grid

import (
	"flag"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

var manyObjects = flag.Int("objects", 50_000, "the larger number of objects in BenchmarkFailoverByObjects")

// pauseLimit is the longest that a fault may stop the writes through the other nodes, with the default timeouts.
const pauseLimit = 10 * time.Second

// longestPause returns the longest time from one acknowledged write to the next, through any of the nodes.
func (c *clients) longestPause(since time.Duration, nodes []*gridtest.Node) (longest time.Duration) {
	for _, n := range nodes {
		times := []time.Duration{since, c.now()}
		for _, made := range c.all() {
			if made.node == n.Name && made.write && !made.inDoubt && made.ended > since {
				times = append(times, made.ended)
			}
		}
		slices.Sort(times)
		for i := range times[1:] {
			longest = max(longest, times[i+1]-times[i])
		}
	}
	return longest
}

// measure reports the longest pause, over all rounds, from a fault until the grid is whole again.
func (c *clients) measure(b *testing.B, g *gridtest.Grid, f fault, choose func(*gridtest.Grid) *gridtest.Node) {
	var longest time.Duration
	for b.Loop() {
		victim, since := choose(g), c.now()
		f.inflict(g, victim)
		c.awaitProgress(g.Others(victim)...)
		f.heal(victim)
		c.awaitProgress(g.Nodes...)
		g.AwaitWhole()
		longest = max(longest, c.longestPause(since, g.Others(victim)))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(longest.Seconds(), "s-pause")
	if longest > pauseLimit {
		b.Errorf("writes paused for %v", longest)
	}
}

func BenchmarkPauseOfWrites(b *testing.B) {
	g := gridtest.Start(b, gridtest.Options{Node: harness.Options{DriveMiB: 2048}})
	c := startClients(b, g)
	c.awaitProgress(g.Nodes...)
	for _, f := range append(everyFault(), stopped()) {
		b.Run("head/"+f.name, func(b *testing.B) { c.measure(b, g, f, (*gridtest.Grid).Head) })
		b.Run("other/"+f.name, func(b *testing.B) { c.measure(b, g, f, notTheHead) })
	}
	c.stop()
	c.check(b)
}

func BenchmarkFailoverByObjects(b *testing.B) {
	g := gridtest.Start(b, gridtest.Options{Node: harness.Options{DriveMiB: 8192}})
	newBucket(b, g.Nodes[0], "many")
	stored := 0
	for _, count := range []int{1000, *manyObjects} {
		bucket := through(g.Head(), "many")
		var writers errgroup.Group
		writers.SetLimit(48)
		for ; stored < count; stored++ {
			key := strconv.Itoa(stored)
			writers.Go(func() error { return bucket.Put(key, []byte(key)) })
		}
		harness.Must(b, writers.Wait())
		g.AwaitWhole()
		c := startClients(b, g)
		c.awaitProgress(g.Nodes...)
		// A head that is stopped hands over at once, which leaves only the time that could depend on the objects.
		for _, f := range []fault{killed(), stopped()} {
			b.Run(fmt.Sprint(count, "/", f.name), func(b *testing.B) { c.measure(b, g, f, (*gridtest.Grid).Head) })
		}
		c.stop()
	}
}
