package grid

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// loop is a shell script that runs over and over in a mount, with the number of its round in $n.
type loop struct {
	t      *testing.T
	name   string
	local  string // has a line for each finished round, and the file that stops it
	output bytes.Buffer
	ended  chan struct{}
	err    error
}

func startLoop(t *testing.T, name, dir, script string) *loop {
	l := &loop{t: t, name: name, local: t.TempDir(), ended: make(chan struct{})}
	command := exec.Command("sh", "-ec", `cd "$1"; n=0; until [ -e "$2/stop" ]; do n=$((n+1)); `+script+`; echo >> "$2/rounds"; done`, "sh", dir, l.local)
	command.Stdout, command.Stderr = &l.output, &l.output
	harness.Must(t, command.Start())
	t.Cleanup(func() { _ = command.Process.Kill() })
	go func() {
		l.err = command.Wait()
		close(l.ended)
	}()
	return l
}

func (l *loop) rounds() int {
	lines, _ := os.ReadFile(l.local + "/rounds") // there is none before the first round
	return len(lines)
}

// goesOn waits until a whole round has passed.
func (l *loop) goesOn() {
	l.t.Helper()
	goal := l.rounds() + 2
	harness.Eventually(l.t, l.name+" to go on", func() bool {
		select {
		case <-l.ended:
			l.t.Fatalf("%s: %v\n%s", l.name, l.err, &l.output)
		default:
		}
		return l.rounds() >= goal
	})
}

// stop returns how many rounds it has made.
func (l *loop) stop() int {
	l.t.Helper()
	harness.Must(l.t, os.WriteFile(l.local+"/stop", nil, 0o600))
	if <-l.ended; l.err != nil || l.output.Len() > 0 {
		l.t.Fatalf("%s: %v\n%s", l.name, l.err, &l.output)
	}
	return l.rounds()
}

func TestProgramsOnlyPauseWhileTheHeadIsKilledOrCutOff(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Mount: true, Grid: gridtest.Hasty + "mount_grace = '10m'\n"}})
	bucket := newBucket(t, g.Nodes[0], "shared")
	doomed := g.Head()
	node := g.Others(doomed)[0]
	g.AwaitMounts(doomed)
	g.AwaitMounts(node)
	onNode, onClient := node.Mount+"/shared", g.StartClient().Mount+"/shared"
	sh := func(dir, script string) string {
		t.Helper()
		return strings.TrimSpace(harness.Run(t, "sh", "-ec", `cd "$1"; `+script, "sh", dir))
	}
	source := t.TempDir()
	for i := range 12 {
		harness.Must(t, os.WriteFile(fmt.Sprint(source, "/", i), harness.Noise(uint64(i), 1<<(i+9)), 0o644))
	}
	harness.Must(t, os.WriteFile(source+"/stream", harness.Noise(12, 20<<20), 0o644)) // the node stores this one itself
	sh(onNode, `echo 0 > counter; sqlite3 db 'create table t(padding)'; git init -q repo; git -C repo config user.name t; git -C repo config user.email t@example.com`)

	const count = `flock lock sh -ec 'was=$(cat counter); echo $((was+1)) > counter'; sleep 0.01`
	const insert = `sqlite3 -bail -cmd '.timeout 170000' db 'insert into t values(randomblob(3000))'; sleep 0.05`
	rsync := `rsync -a ` + source + `/ copy/; diff -r ` + source + ` copy; rsync -ai --modify-window=-1 ` + source + `/ copy/; rm -r copy`
	loops := []*loop{
		startLoop(t, "the node's counter", onNode, count), startLoop(t, "the client's counter", onClient, count),
		startLoop(t, "the node's SQLite", onNode, insert), startLoop(t, "the client's SQLite", onClient, insert),
		startLoop(t, "git", onClient+"/repo", `seq $n 2000 > file$((n%5)); git add .; git commit -qm $n`),
		startLoop(t, "rsync", onNode, rsync),
	}
	allGoOn := func() {
		t.Helper()
		for _, l := range loops {
			l.goesOn()
		}
	}
	allGoOn()
	doomed.Kill()
	allGoOn()
	doomed.Launch()
	g.AwaitWhole()

	// The head that is cut off has programs of its own, and locks that they hold.
	g.Insist("grid", "move-head", node.Name)
	allGoOn()
	g.Isolate(node, gridtest.Both)
	harness.Must(t, through(doomed, "shared").Put("meanwhile", []byte("text")))
	node.Reconnect()
	allGoOn()

	var rounds []int
	for _, l := range loops {
		rounds = append(rounds, l.stop())
	}
	expectObject(t, bucket, "counter", fmt.Appendln(nil, rounds[0]+rounds[1]))
	g.AwaitMounts(doomed)
	want := fmt.Sprintf("ok\n%d\n%d\ntext", rounds[2]+rounds[3], rounds[4])
	if got := sh(doomed.Mount+"/shared", `sqlite3 db 'pragma integrity_check; select count(*) from t'
		cd repo; git fsck --strict --no-dangling; git status --porcelain; git rev-list --count HEAD; cat ../meanwhile`); got != want {
		t.Fatalf("got:\n%s\nwant:\n%s", got, want)
	}
}
