// Package program runs other programs for the daemon: without a shell, within a time limit, and
// with a bound on the output that is kept.
package program

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"syscall"
	"time"
)

// MaxOutputBytes is how much is kept of each of a program's two outputs.
const MaxOutputBytes = 256 << 10

// Call is one run of a program.
type Call struct {
	Argv    []string
	Dir     string // empty: the daemon's
	Stdin   []byte
	Timeout time.Duration
}

// Output is the start of what a program printed.
type Output struct{ Stdout, Stderr []byte }

// Run waits for the program. When ctx ends or the time is up, it is killed with all its children.
func Run(ctx context.Context, call Call) (Output, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, call.Timeout, fmt.Errorf("killed after %v", call.Timeout))
	defer cancel()
	var stdout, stderr head
	command := exec.CommandContext(ctx, call.Argv[0], call.Argv[1:]...)
	command.Dir, command.Stdin, command.Stdout, command.Stderr = call.Dir, bytes.NewReader(call.Stdin), &stdout, &stderr
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	command.WaitDelay = time.Second
	err := command.Run()
	if errors.Is(err, exec.ErrWaitDelay) { // it succeeded, and left a child behind that holds its output
		err = nil
	} else if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return Output{stdout, stderr}, err
}

// head keeps the start of what is written to it.
type head []byte

func (h *head) Write(data []byte) (int, error) {
	*h = append(*h, data[:min(len(data), MaxOutputBytes-len(*h))]...)
	return len(data), nil
}
