package harness

import (
	"errors"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Daemon is an appliance in a folder of its own, running or not.
// After changing Options, Drives or StateDir, call WriteConfig.
type Daemon struct {
	Options Options
	Drives  []string

	Dir, Config, StateDir, Mount string
	URL, TLSURL, AdminURL        string

	t       testing.TB
	images  []string // behind loop devices
	process *exec.Cmd
	exited  chan struct{}
	last    *launch
}

// Start runs `basalt serve` with the flags given, and waits until it serves.
func (d *Daemon) Start(flags ...string) {
	d.t.Helper()
	d.Launch(flags...)
	Eventually(d.t, "the daemon to serve", func() bool {
		if !d.Running() {
			d.t.Fatalf("the daemon ended before it served: %s", d.ending())
		}
		return Serves(d.URL)
	})
}

// Launch runs `basalt serve`, and doesn't wait.
func (d *Daemon) Launch(flags ...string) {
	d.t.Helper()
	log, err := os.OpenFile(d.Dir+"/log", os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	Must(d.t, err)
	defer log.Close()
	argv := slices.Concat(d.Options.Enter, d.Options.Wrap, []string{Binary(), "serve", "--config", d.Config}, flags)
	process, exited := exec.Command(argv[0], argv[1:]...), make(chan struct{})
	process.Dir, process.Env = d.Dir, append(os.Environ(), d.Options.Env...)
	process.Stdout, process.Stderr = log, log
	process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	run := &launch{started: time.Now(), logOffset: len(d.Log())}
	Must(d.t, process.Start())
	d.process, d.exited, d.last = process, exited, run
	go func() {
		_ = process.Wait() // ProcessState has the outcome
		run.state, run.lifetime = process.ProcessState, time.Since(run.started)
		close(exited)
	}()
}

// Serves reports whether an S3 endpoint answers its health check.
func Serves(url string) bool {
	request, err := http.NewRequest(http.MethodOptions, url+"/", nil)
	if err != nil {
		return false
	}
	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Do(request)
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
}

// Running reports whether the process has been started and hasn't ended.
func (d *Daemon) Running() bool {
	select {
	case <-d.exited:
		return false
	default:
		return d.process != nil
	}
}

// PID returns the process's id.
func (d *Daemon) PID() int { return d.process.Process.Pid }

// Signal sends the process a signal.
func (d *Daemon) Signal(signal syscall.Signal) {
	d.t.Helper()
	err := d.process.Process.Signal(signal)
	if errors.Is(err, os.ErrProcessDone) {
		<-d.exited
		d.t.Fatalf("the daemon ended before it could be sent %q: %s", signal, d.ending())
	}
	Must(d.t, err)
	d.last.signals = append(d.last.signals, signal)
}

// Wait waits for the process to end, and returns its exit status, or -1 if a signal ended it.
func (d *Daemon) Wait() int {
	d.t.Helper()
	select {
	case <-d.exited:
	case <-time.After(Patience):
		d.Signal(syscall.SIGQUIT) // puts every goroutine's stack in the log
		<-d.exited
		d.t.Fatal("the daemon didn't end")
	}
	status := d.process.ProcessState.ExitCode()
	d.process = nil
	return status
}

// Stop sends SIGTERM, after which the daemon must exit 0.
func (d *Daemon) Stop() {
	d.t.Helper()
	d.Signal(syscall.SIGTERM)
	if status := d.Wait(); status != 0 {
		d.t.Fatalf("the daemon didn't stop cleanly: %s", d.ending())
	}
}

// Kill sends SIGKILL, which leaves any mount dead.
func (d *Daemon) Kill() {
	d.t.Helper()
	d.Signal(syscall.SIGKILL)
	d.Wait()
}

// Restart is Stop and Start.
func (d *Daemon) Restart() {
	d.t.Helper()
	d.Stop()
	d.Start()
}

// Reload is WriteConfig and `basalt reload`.
func (d *Daemon) Reload() {
	d.t.Helper()
	d.WriteConfig()
	d.Run("reload")
}

// Log returns all that the daemon has printed, over all its starts.
func (d *Daemon) Log() string {
	log, _ := os.ReadFile(d.Dir + "/log")
	return string(log)
}

// Try runs a basalt command on this appliance.
func (d *Daemon) Try(args ...string) Result {
	d.t.Helper()
	return Exec(d.t, d.Dir, d.Options.Env, slices.Concat(d.Options.Enter, []string{Binary(), "--config", d.Config}, args)...)
}

// Run runs a basalt command that must succeed, and returns its output.
func (d *Daemon) Run(args ...string) string {
	d.t.Helper()
	result := d.Try(args...)
	if result.Exit != 0 {
		d.t.Fatalf("basalt %s exited %d:\n%s%s", strings.Join(args, " "), result.Exit, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

func (d *Daemon) finish() {
	defer func() {
		log := d.Log()
		if report := raceReport(log); report != "" {
			d.t.Errorf("the daemon has a data race:\n%s", report)
		}
		if d.t.Failed() && log != "" {
			d.t.Logf("the daemon's log ends:\n%s", log[max(0, len(log)-16<<10):])
		}
	}()
	if d.Running() {
		d.Stop()
	} else if d.process != nil {
		d.t.Errorf("the daemon ended by itself: %s", d.ending())
	}
	if d.exited != nil && !d.Options.NoCheck && !d.t.Failed() {
		d.Run("check")
	}
}
