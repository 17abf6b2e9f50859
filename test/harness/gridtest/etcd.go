package gridtest

import (
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// Etcd is a server of the user's own, with one member.
type Etcd struct {
	*Machine
	URL string

	folder  string
	process *exec.Cmd
}

func startEtcd(t testing.TB, m *Machine) *Etcd {
	t.Helper()
	e := &Etcd{Machine: m, URL: "http://" + m.Address + ":2379", folder: harness.Folder(t)}
	e.Launch()
	t.Cleanup(e.Kill)
	return e
}

// Launch runs the server, and doesn't wait.
func (e *Etcd) Launch() {
	e.t.Helper()
	const peer = "http://127.0.0.1:2380"
	argv := slices.Concat(e.Enter, []string{
		"etcd", "--data-dir", e.folder + "/data", "--listen-client-urls", e.URL, "--advertise-client-urls", e.URL, "--logger", "zap", "--log-level", "error",
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default=" + peer,
	})
	e.process = exec.Command(argv[0], argv[1:]...)
	e.process.Stderr, e.process.SysProcAttr = e.t.Output(), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	harness.Must(e.t, e.process.Start())
}

// Kill ends the server.
func (e *Etcd) Kill() {
	_ = e.process.Process.Kill() // it may have ended already
	_ = e.process.Wait()         // it reports the kill
}

// Wipe ends the server, and starts an empty one in its place.
func (e *Etcd) Wipe() {
	e.t.Helper()
	e.Kill()
	harness.Must(e.t, os.RemoveAll(e.folder+"/data"))
	e.Launch()
}
