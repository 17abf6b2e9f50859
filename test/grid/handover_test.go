package grid

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestARevokedKeyStaysRevokedUnderTheNextHead(t *testing.T) {
	t.Parallel()
	const user = "[[tenant.user]]\nname = 'alice'\n[[tenant.user.key]]\naccess_key = 'ALICE'\nsecret_key = 'the secret of alice'\n"
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, Extra: user}})
	unknown := func(n *gridtest.Node) bool {
		_, err := n.ClientFor("ALICE", "the secret of alice", gridtest.Patient).ListBuckets(t.Context(), nil)
		return harness.ErrorCode(err) == "InvalidAccessKeyId"
	}
	g.Nodes[1].Try("config", "apply").Expect(t, 2, "kept the grid's configuration", "would remove them all")
	if unknown(g.Nodes[1]) {
		t.Fatal("the key is unknown before it is revoked")
	}
	g.Nodes[0].Options.Extra = ""
	g.Nodes[0].WriteConfig()
	g.Nodes[0].Run("config", "apply")
	head := g.Head()
	other := g.Others(head)[0]
	if !unknown(other) {
		t.Error("the key works after config apply")
	}
	head.Stop()
	if !unknown(other) {
		t.Error("the key works under the next head")
	}
}

func TestAHeadWhoseStateDirectoryFillsGivesWay(t *testing.T) {
	t.Parallel()
	g := gridtest.New(t, gridtest.Options{})
	for _, n := range g.Nodes {
		harness.Must(t, os.MkdirAll(n.StateDir, 0o700))
		harness.Must(t, unix.Mount("tmpfs", n.StateDir, "tmpfs", 0, "size=1g,mode=700"))
	}
	g.Form()
	head := g.Head()
	bucket := harness.NewBucket(t, g.Others(head)[0].Client(gridtest.Patient), "bucket")
	var space unix.Statfs_t
	harness.Must(t, unix.Statfs(head.StateDir, &space))
	used := int64(space.Blocks-space.Bavail) * space.Bsize
	harness.Must(t, unix.Mount("", head.StateDir, "", unix.MS_REMOUNT, fmt.Sprint("size=", used+100<<20)))
	harness.Eventually(t, "another head", func() bool {
		_ = bucket.Put("key", []byte("text")) // it is refused for a while
		return g.Head() != head
	})
	harness.Must(t, bucket.Put("key", []byte("text")))
}

// The etcd is external, so that it goes on renewing the head's lease.
func TestAHeadWhoseStateDirectoryHangsGivesWay(t *testing.T) {
	t.Parallel()
	// A garbage collection would wait for the thread that hangs, and so stop the pings too.
	g := gridtest.New(t, gridtest.Options{ExternalEtcd: true, Node: harness.Options{Env: []string{"GOGC=off"}}})
	for _, n := range g.Nodes {
		harness.Must(t, os.MkdirAll(n.StateDir, 0o700))
		harness.Run(t, "mkfs.ext4", "-q", n.Dir+"/state.img", "2G")
		harness.Run(t, "mount", "-o", "loop", n.Dir+"/state.img", n.StateDir)
		harness.Must(t, os.Chmod(n.StateDir, 0o700))
	}
	g.Form()
	head := g.Head()
	other := g.Others(head)[0]
	bucket := harness.NewBucket(t, other.Client(gridtest.Patient), "bucket")
	harness.Run(t, "fsfreeze", "--freeze", head.StateDir)
	defer harness.Exec(t, "", nil, "fsfreeze", "--unfreeze", head.StateDir)
	harness.Must(t, bucket.Put("before", []byte("before")))
	harness.Eventually(t, "another head", func() bool {
		name := other.Status().Grid.Head
		return name != "" && name != head.Name
	})
	harness.Must(t, bucket.Put("after", []byte("after")))
	if got, err := bucket.Get("before"); err != nil || string(got) != "before" {
		t.Errorf("the last write of the old head reads as %q: %v", got, err)
	}
	harness.Run(t, "fsfreeze", "--unfreeze", head.StateDir)
	g.AwaitWhole()
}
