// Package manual tests what a new user reads: the tutorial, the trial's welcome and the manual's links.
package manual

import (
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/test/harness"
)

const repository = "../.."

func TestMain(m *testing.M) { harness.Main(m) }

// newcomer is a user in a folder that has the built program at bin/basalt, and nothing else.
type newcomer struct {
	t       *testing.T
	folder  string
	home    string
	exports string // what earlier commands have put into the shell's environment
}

// newNewcomer gives the test a network of its own, in which the ports that the manual names are free.
func newNewcomer(t *testing.T) *newcomer {
	if _, err := os.Stat(config.SystemFile); err == nil {
		t.Fatalf("this test would serve %s", config.SystemFile)
	}
	enterPrivateNetwork(t)
	n := &newcomer{t: t, folder: harness.Folder(t), home: t.TempDir()}
	harness.Run(t, "install", "-D", harness.Binary(), n.folder+"/bin/basalt")
	return n
}

// enterPrivateNetwork moves the test's thread, and so every program that the test starts, to a network
// namespace that has only loopback. The thread stays locked, so it ends with the test.
func enterPrivateNetwork(t *testing.T) {
	runtime.LockOSThread()
	harness.Must(t, unix.Unshare(unix.CLONE_NEWNET))
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	harness.Must(t, err)
	defer unix.Close(socket)
	loopback, err := unix.NewIfreq("lo")
	harness.Must(t, err)
	loopback.SetUint16(unix.IFF_UP)
	harness.Must(t, unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback))
}

// shell returns the arguments that run a script without the settings of whoever runs the tests.
func (n *newcomer) shell(script string) []string {
	argv := []string{"env", "-i", "PATH=" + os.Getenv("PATH"), "HOME=" + n.home, "AWS_EC2_METADATA_DISABLED=true"}
	if counters := os.Getenv("GOCOVERDIR"); counters != "" {
		argv = append(argv, "GOCOVERDIR="+counters)
	}
	return append(argv, "bash", "-e", "-o", "pipefail", "-c", script)
}

// serve runs a command that starts a trial, and returns what it has printed by the end of the welcome.
// When the test ends, the command is stopped as by Ctrl-C.
func (n *newcomer) serve(command string) string {
	n.t.Helper()
	printed, _ := n.start(command, "first-steps.md", "msg=stopped")
	return printed()
}

// start runs a command in a terminal of its own, and waits until it has printed the greeting. It is
// stopped as by Ctrl-C when stop is called or the test ends, and must then print the farewell.
func (n *newcomer) start(command, greeting, farewell string) (printed func() string, stop func()) {
	n.t.Helper()
	log, err := os.CreateTemp(n.home, "log")
	harness.Must(n.t, err)
	defer log.Close()
	printed = func() string {
		text, _ := os.ReadFile(log.Name())
		return string(text)
	}
	argv := n.shell(command)
	process, ended := exec.Command(argv[0], argv[1:]...), make(chan struct{})
	process.Dir, process.Stdout, process.Stderr = n.folder, log, log
	process.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	harness.Must(n.t, process.Start())
	go func() {
		_ = process.Wait() // make dies of the signal, so only the log tells how the daemon ended
		close(ended)
	}()
	stop = sync.OnceFunc(func() {
		_ = syscall.Kill(-process.Process.Pid, syscall.SIGINT) // it may have ended
		<-ended
		harness.Contains(n.t, printed(), farewell)
	})
	n.t.Cleanup(stop)
	harness.Eventually(n.t, "the welcome", func() bool {
		select {
		case <-ended:
			n.t.Fatalf("%s ended:\n%s", command, printed())
		default:
		}
		return strings.Contains(printed(), greeting)
	})
	return printed, stop
}

// run types commands, which must all succeed, into the second terminal, and returns their output.
func (n *newcomer) run(commands string) string {
	n.t.Helper()
	result := harness.Exec(n.t, n.folder, nil, n.shell(n.exports+commands)...)
	if result.Exit != 0 {
		n.t.Fatalf("%s\nexited %d:\n%s%s", commands, result.Exit, result.Stdout, result.Stderr)
	}
	for line := range strings.Lines(commands) {
		if strings.HasPrefix(line, "export ") {
			n.exports += line
		}
	}
	return result.Stdout + result.Stderr
}
