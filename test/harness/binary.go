// Package harness runs the real binary for end-to-end tests. A package that uses it has
//
//	func TestMain(m *testing.M) { harness.Main(m) }
package harness

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// binaryVariable names a binary to test in place of a fresh build, such as one built with -race.
const binaryVariable = "BASALT_BINARY"

// Patience is how long the harness waits for anything. It is no measure of speed.
const Patience = 3 * time.Minute

// Main builds the binary and runs the tests.
func Main(m *testing.M) { WithBinary(func() { m.Run() }) }

// WithBinary builds the binary, unless the environment names one, and keeps it until run returns.
func WithBinary(run func()) {
	if Binary() == "" {
		folder, err := os.MkdirTemp("", "basalt-binary-")
		if err == nil {
			defer os.RemoveAll(folder)
			err = build(folder)
		}
		if err != nil {
			panic(err)
		}
	}
	run()
}

func build(folder string) error {
	binary := filepath.Join(folder, "basalt")
	command := exec.Command("go", "build", "-ldflags=-w", "-o", binary, "github.com/basaltstore/basalt/daemon/cmd/basalt")
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	return errors.Join(os.Chmod(folder, 0o755), os.Setenv(binaryVariable, binary))
}

// Binary returns the path of the binary under test.
func Binary() string { return os.Getenv(binaryVariable) }

// Result is what a command did.
type Result struct {
	Stdout, Stderr string
	Exit           int
}

// Exec runs a program in a folder, with more environment variables if any are given.
func Exec(t testing.TB, folder string, env []string, argv ...string) Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	command.Dir, command.Env = folder, append(os.Environ(), env...)
	command.Stdout, command.Stderr, command.WaitDelay = &stdout, &stderr, time.Second
	if err := command.Run(); command.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(argv, " "), err, &stderr)
	}
	if report := raceReport(stderr.String()); report != "" {
		t.Errorf("%s has a data race:\n%s", strings.Join(argv, " "), report)
	}
	return Result{stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

// Run runs a program that must succeed, and returns its output.
func Run(t testing.TB, argv ...string) string {
	t.Helper()
	result := Exec(t, "", nil, argv...)
	if result.Exit != 0 {
		t.Fatalf("%s exited %d:\n%s%s", strings.Join(argv, " "), result.Exit, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// Eventually waits until a condition holds.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := 5 * time.Millisecond; !condition(); pause = min(2*pause, 250*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
		time.Sleep(pause)
	}
}

// Contains fails the test unless text has every one of the parts.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

// Expect fails the test unless the command had the exit status, and printed every one of the parts.
func (r Result) Expect(t testing.TB, exit int, parts ...string) {
	t.Helper()
	if r.Exit != exit {
		t.Fatalf("exited %d, not %d:\n%s%s", r.Exit, exit, r.Stdout, r.Stderr)
	}
	Contains(t, r.Stdout+r.Stderr, parts...)
}
