package lifecycle_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestReadersThatOccupyEveryWorkerOfTheMountCanBeKilled(t *testing.T) {
	t.Parallel()
	const workers, readers = 32, 40
	d, _, pool := startTiered(t, harness.Noise(1, 300_000))
	defer pool.fallSilent()()
	// The programs open the file themselves, and all before any reads it. If the test held it open,
	// each process that it starts would wait for the mount to close it.
	const script = `$| = 1; sysopen(F, $ARGV[0], $ARGV[1]) or die; print "."; <STDIN>; sysread(F, $bytes, 4096)`
	gate, opener, err := os.Pipe()
	harness.Must(t, err)
	defer gate.Close()
	var commands []*exec.Cmd
	for range readers {
		command := exec.Command("perl", "-e", script, filepath.Join(d.Mount, "bucket", "file"), fmt.Sprint(syscall.O_DIRECT))
		command.Stdin = gate
		ready, err := command.StdoutPipe()
		harness.Must(t, errors.Join(err, command.Start()))
		_, err = ready.Read(make([]byte, 1))
		harness.Must(t, err)
		commands = append(commands, command)
	}
	before := d.Status().Mounts[0].Requests
	harness.Must(t, opener.Close())
	harness.Eventually(t, "every worker has a read", func() bool { return d.Status().Mounts[0].Requests >= before+workers })
	for _, command := range commands {
		harness.Must(t, command.Process.Kill())
	}
	var left atomic.Bool
	go func() {
		for _, command := range commands {
			_ = command.Wait() // it reports the signal
		}
		left.Store(true)
	}()
	harness.Eventually(t, "the readers have left", left.Load)
}
