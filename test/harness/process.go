package harness

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

// Process is a daemon or a mount's client, which a test may start many times.
type Process struct {
	t             testing.TB
	kind, logFile string

	process *exec.Cmd
	exited  chan struct{}
	last    *launch
}

func (p *Process) launch(dir string, env, argv []string) {
	p.t.Helper()
	log, err := os.OpenFile(p.logFile, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	Must(p.t, err)
	defer log.Close()
	process, exited := exec.Command(argv[0], argv[1:]...), make(chan struct{})
	process.Dir, process.Env = dir, append(os.Environ(), env...)
	process.Stdout, process.Stderr = log, log
	process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	run := &launch{started: time.Now(), logOffset: len(p.Log())}
	Must(p.t, process.Start())
	p.process, p.exited, p.last = process, exited, run
	go func() {
		_ = process.Wait() // ProcessState has the outcome
		run.state, run.lifetime = process.ProcessState, time.Since(run.started)
		close(exited)
	}()
}

// Running reports whether the process has been started and hasn't ended.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.process != nil
	}
}

// PID returns the process's id.
func (p *Process) PID() int { return p.process.Process.Pid }

// Signal sends the process a signal.
func (p *Process) Signal(signal syscall.Signal) {
	p.t.Helper()
	err := p.process.Process.Signal(signal)
	if errors.Is(err, os.ErrProcessDone) {
		<-p.exited
		p.t.Fatalf("the %s ended before it could be sent %q: %s", p.kind, signal, p.ending())
	}
	Must(p.t, err)
	p.last.signals = append(p.last.signals, signal)
}

// Wait waits for the process to end, and returns its exit status, or -1 if a signal ended it.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.Signal(syscall.SIGQUIT) // puts every goroutine's stack in the log
		<-p.exited
		p.t.Fatalf("the %s didn't end", p.kind)
	}
	status := p.process.ProcessState.ExitCode()
	p.process = nil
	return status
}

// Stop sends SIGTERM, after which the process must exit 0.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if status := p.Wait(); status != 0 {
		p.t.Fatalf("the %s didn't stop cleanly: %s", p.kind, p.ending())
	}
}

// Kill sends SIGKILL, which leaves any mount dead.
func (p *Process) Kill() {
	p.t.Helper()
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

// Log returns all that it has printed, over all its starts.
func (p *Process) Log() string {
	log, _ := os.ReadFile(p.logFile)
	return string(log)
}

// end stops the process when its test ends. One that has ended unnoticed fails the test.
func (p *Process) end() {
	if p.Running() {
		p.Stop()
	} else if p.process != nil {
		p.t.Errorf("the %s ended by itself: %s", p.kind, p.ending())
	}
}

// judgeLog fails the test for a race, and shows the log's end if it has failed.
func (p *Process) judgeLog() {
	log := p.Log()
	if report := raceReport(log); report != "" {
		p.t.Errorf("the %s has a data race:\n%s", p.kind, report)
	}
	if p.t.Failed() && log != "" {
		p.t.Logf("the %s's log ends:\n%s", p.kind, log[max(0, len(log)-16<<10):])
	}
}
