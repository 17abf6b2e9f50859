package mount_test

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestTheLogSaysWhyTheTopOfAMountRefusesAName(t *testing.T) {
	d := launch(t, harness.Options{})
	refused := func(err error, want syscall.Errno, reason string, lines int) {
		t.Helper()
		if got := strings.Count(d.Log(), reason); !errors.Is(err, want) || got != lines {
			t.Fatalf("the error is %v, and the log says %q %d times", err, reason, got)
		}
	}
	const onlyBuckets = "holds only buckets"
	refused(os.WriteFile(d.Mount+"/file", nil, 0o644), syscall.EPERM, onlyBuckets, 1)
	refused(os.Symlink("target", d.Mount+"/link"), syscall.EPERM, onlyBuckets, 2)
	refused(os.Mkdir(d.Mount+"/Photos", 0o755), syscall.EINVAL, "a bucket's name", 1)
	harness.Must(t, os.Mkdir(d.Mount+"/photos", 0o755))
	harness.Must(t, os.WriteFile(d.Mount+"/photos/file", nil, 0o644))
	refused(os.Link(d.Mount+"/photos/file", d.Mount+"/file"), syscall.EPERM, onlyBuckets, 3)

	const tries = 500
	for range tries {
		if err := os.WriteFile(d.Mount+"/file", nil, 0o644); !errors.Is(err, syscall.EPERM) {
			t.Fatal(err)
		}
	}
	if lines := strings.Count(d.Log(), onlyBuckets); lines > tries/10 {
		t.Errorf("%d refusals left %d lines in the log", tries, lines)
	}
}
