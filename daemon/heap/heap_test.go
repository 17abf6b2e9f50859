package heap

import (
	"bytes"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

func peakKiB(t *testing.T) int64 {
	var usage unix.Rusage
	if err := unix.Getrusage(unix.RUSAGE_SELF, &usage); err != nil {
		t.Fatal(err)
	}
	return usage.Maxrss
}

func TestAskingForHugePagesTakesNoMemoryAfterTheHeapHasBeenUsed(t *testing.T) {
	runtime.KeepAlive(bytes.Repeat([]byte{1}, 16<<20))
	runtime.GC()
	before := peakKiB(t)
	PreferHugePages(maxHugeBytes)
	if grown := (peakKiB(t) - before) << 10; grown > maxHugeBytes/4 {
		t.Fatalf("it has taken %d MiB", grown>>20)
	}
}
