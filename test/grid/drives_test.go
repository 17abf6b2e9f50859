package grid

import (
	"encoding/json"
	"net/http"
	"os"
	"strconv"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func scrub(t *testing.T, n *gridtest.Node) (report api.Scrub) {
	t.Helper()
	harness.Must(t, json.Unmarshal([]byte(n.Run("scrub", "--wait", "--json")), &report))
	return report
}

// scribble overwrites all of a drive with noise.
func scribble(t *testing.T, path string) {
	t.Helper()
	drive, err := os.OpenFile(path, os.O_WRONLY, 0)
	harness.Must(t, err)
	defer drive.Close()
	info, err := drive.Stat()
	harness.Must(t, err)
	noise := harness.Noise(7, 1<<20)
	for at := int64(0); at < info.Size(); at += int64(len(noise)) {
		_, err := drive.WriteAt(noise, at)
		harness.Must(t, err)
	}
	harness.Must(t, drive.Sync())
}

// storeSome writes objects of every size, and returns a function that reads them through a node.
func storeSome(t *testing.T, n *gridtest.Node) (verify func(*gridtest.Node)) {
	t.Helper()
	b, values := newBucket(t, n, "some"), []value{1, 2, 3, 4, 7, 14, 41, 82}
	for _, v := range values {
		harness.Must(t, b.Put(strconv.Itoa(int(v)), v.bytes()))
	}
	return func(n *gridtest.Node) {
		t.Helper()
		for _, v := range values {
			expectObject(t, through(n, b.Name), strconv.Itoa(int(v)), v.bytes())
		}
	}
}

func TestTheDrivesOfAnotherNodeAreScrubbedAndReplaced(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, DriveMiB: 128}})
	n := notTheHead(g)
	verify := storeSome(t, n)
	scribble(t, n.Drives[0])
	if report := scrub(t, n); report.Repaired == 0 || report.Lost != 0 {
		t.Fatalf("the scrub found %+v", report)
	}
	if report := scrub(t, n); report.Repaired != 0 || report.Bytes == 0 {
		t.Fatalf("the second scrub found %+v", report)
	}

	failed := n.Drive(n.Name + ":" + n.Drives[1])
	n.Stop()
	harness.Must(t, os.Remove(n.Drives[1]))
	n.Start()
	harness.Eventually(t, "the node to return without its drive", func() bool {
		return n.Drive(n.Name+":"+n.Drives[0]).State == "online" && n.Drive(failed.Path).State == "missing"
	})
	verify(n)
	n.Drives[1] = n.Dir + "/new.img"
	n.Reload()
	n.Run("drive", "replace", failed.ShortID(), n.Drives[1], "--wait")
	for _, other := range g.Others(n) {
		g.AwaitWhole()
		other.Stop()
		verify(n)
		other.Launch()
	}
	g.AwaitWhole()
}

func TestAFullGridRefusesWritesAndCanBeEmptiedAfterAFailover(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, DriveMiB: 128}})
	head := g.Head()
	b, body := newBucket(t, g.Others(head)[0], "full"), harness.Noise(1, 8<<20)
	count := 0
	var err error
	for ; err == nil; count++ {
		err = b.Put(strconv.Itoa(count), body)
	}
	if statusOf(err) != http.StatusInsufficientStorage || count < 10 {
		t.Fatalf("object %d gave %v", count, err)
	}
	head.Stop()
	expectObject(t, b, "0", body)
	for key := range count {
		harness.Must(t, b.Delete(strconv.Itoa(key)))
	}
	harness.Eventually(t, "the space to return", func() bool { return b.Put("again", body) == nil })
	head.Launch()
	g.AwaitWhole()
	expectObject(t, through(head, b.Name), "again", body)
}
