package harness

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// Daemon is an appliance in a folder of its own, running or not.
// After changing Options, Drives or StateDir, call WriteConfig.
type Daemon struct {
	Options Options
	Drives  []string

	Dir, Config, StateDir, Mount string
	URL, TLSURL, AdminURL        string

	Process
	images []string // behind loop devices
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
	d.launch(d.Dir, d.Options.Env, slices.Concat(d.Options.Enter, d.Options.Wrap, []string{Binary(), "serve", "--config", d.Config}, flags))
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
	defer d.judgeLog()
	d.end()
	if d.exited != nil && !d.Options.NoCheck && !d.t.Failed() {
		d.Run("check")
	}
}
