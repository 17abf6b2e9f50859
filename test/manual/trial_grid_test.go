package manual

import (
	"maps"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

// awaitOutput repeats a command until it prints all the parts.
func (n *newcomer) awaitOutput(command string, parts ...string) {
	n.t.Helper()
	for _, part := range parts {
		harness.Eventually(n.t, command+" to print "+part, func() bool { return strings.Contains(n.run(command+" || true"), part) })
	}
}

func TestAnOrdinaryUserCanRunTheTrialGridAndKillANode(t *testing.T) {
	t.Parallel()
	n := newNewcomer(t)
	harness.Run(t, "cp", repository+"/Makefile", n.folder)
	n.run("chown 65534 .")
	// In a mount namespace of the test's own, /dev/fuse has the mode that udev gives it on an ordinary system.
	harness.Must(t, unix.Unshare(unix.CLONE_NEWNS))
	n.run("mount --make-rprivate / && mount -t tmpfs none /dev/shm && mknod -m 666 /dev/shm/fuse c 10 229 && mount --bind /dev/shm/fuse /dev/fuse")
	const trial, farewell = "exec " + asNobody + "make run-grid --assume-old=build", "The grid has stopped."
	printed, stop := n.start(trial, "docs/grid.md", farewell)
	harness.Exec(t, n.folder, nil, n.shell(asNobody+"bin/basalt grid trial")...).Expect(t, 1, "running already")
	const status = "bin/basalt --config basalt-grid/n2/basalt.toml status"
	n.awaitOutput(status, "any one node, or 2 drives", "embedded, with 3 voters", "Nothing to do.")

	// Every node has its own metrics, and only the head those of the pool.
	const scrape = `token=$(awk -F'"' '/^token/ {print $2}' basalt-grid/n1/basalt.toml)
		for port in 9403 9404 9405; do curl -sS -H "Authorization: Bearer $token" 127.0.0.1:$port/metrics >metrics; promtool check metrics <metrics; cat metrics; done`
	want := map[string]int{"grid_has_head{": 3, "state_dir_free_bytes ": 3, "pool_parity ": 1, "drive_up{": 6, "grid_node_up{": 3, "tenant_bytes{": 1}
	harness.Eventually(t, "each series to be there once, in a scrape between two failovers", func() bool {
		metrics, got := n.run(scrape), map[string]int{}
		for name := range want {
			got[name] = strings.Count(metrics, "\nbasalt_"+name)
		}
		t.Log(got)
		return maps.Equal(got, want)
	})

	harness.Contains(t, printed(), "Mount  "+n.folder+"/basalt-grid/n3/mnt")
	harness.Contains(t, n.run(asNobody+"sh -ec 'cd basalt-grid; mkdir n2/mnt/files; echo shared >n2/mnt/files/note; cat n3/mnt/files/note'"), "shared")

	commands := example(printed())
	harness.Contains(t, n.run(commands), "Hello, Basalt\n")
	n.awaitOutput(status, "Bring back n1", "nothing more")
	const serve = "bin/basalt --config basalt-grid/n1/basalt.toml serve"
	harness.Contains(t, printed(), "n1 has ended", serve)
	_, stopNode := n.start("exec "+asNobody+serve, "msg=serving", "msg=stopped")
	n.awaitOutput(status, "any one node")
	stopNode()
	n.run("kill -9 $(cat basalt-grid/n3/pid)")
	n.awaitOutput(status, "unavailable", "This node can't reach n1, n3")
	stop()

	n.run("rm -r basalt-grid/n3/state")
	n.start(trial, "docs/grid.md", farewell)
	setup, _, _ := strings.Cut(commands, "  s3 -X PUT")
	harness.Contains(t, n.run(setup+"s3 http://127.0.0.1:9402/demo/hello.txt"), "Hello, Basalt")
	n.awaitOutput(status, "any one node")
}
