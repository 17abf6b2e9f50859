package program

import (
	"bytes"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"
)

func TestArgumentsMeetNoShell(t *testing.T) {
	output, err := Run(t.Context(), Call{Argv: []string{"echo", "$HOME; `id` *"}, Timeout: time.Minute})
	if err != nil || string(output.Stdout) != "$HOME; `id` *\n" {
		t.Fatalf("got %q, %v", output.Stdout, err)
	}
}

func TestOutputIsBounded(t *testing.T) {
	output, err := Run(t.Context(), Call{Argv: []string{"cat"}, Stdin: make([]byte, 3*MaxOutputBytes), Timeout: time.Minute})
	if err != nil || len(output.Stdout) != MaxOutputBytes {
		t.Fatalf("kept %d bytes, %v", len(output.Stdout), err)
	}
}

func TestTheTimeLimitEndsChildrenToo(t *testing.T) {
	output, err := Run(t.Context(), Call{Argv: []string{"sh", "-c", "sleep 600 & echo $!; wait"}, Timeout: time.Second})
	if err == nil || err.Error() != "killed after 1s" {
		t.Fatalf("got %v", err)
	}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		// A process that has ended has no command line, even before it is reaped.
		if line, _ := os.ReadFile("/proc/" + string(bytes.TrimSpace(output.Stdout)) + "/cmdline"); !bytes.HasPrefix(line, []byte("sleep")) {
			return
		} else if time.Now().After(deadline) {
			t.Fatal("the child lives on")
		}
	}
}

func TestAQueueKeepsTheOrderAndOutlivesFailures(t *testing.T) {
	var log bytes.Buffer
	dir, queue := t.TempDir(), NewQueue(slog.New(slog.NewTextHandler(&log, nil)))
	for _, word := range []string{"one ", "two ", "three"} {
		queue.Add(Call{Argv: []string{"sh", "-c", "cat >>heard; echo broken >&2; false"}, Dir: dir, Stdin: []byte(word), Timeout: time.Minute})
	}
	queue.Close(time.Minute)
	if heard, _ := os.ReadFile(dir + "/heard"); string(heard) != "one two three" || strings.Count(log.String(), "stderr=broken") != 3 {
		t.Fatalf("heard %q, and logged:\n%s", heard, &log)
	}
}

func TestAFullQueueDropsCallsAndStillCloses(t *testing.T) {
	var log bytes.Buffer
	queue := NewQueue(slog.New(slog.NewTextHandler(&log, nil)))
	for range MaxWaiting + 2 {
		queue.Add(Call{Argv: []string{"sleep", "600"}, Timeout: time.Hour})
	}
	queue.Close(0)
	if !strings.Contains(log.String(), "dropped a hook") {
		t.Fatal("no call was dropped")
	}
}
