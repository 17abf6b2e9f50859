// Package heap sets Go's collector to work within a budget.
package heap

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"golang.org/x/sys/unix"
)

// growthPercent lets a small heap grow fivefold between collections; the limit stops a large one.
const growthPercent = 400

const (
	maxHugeBytes   = 1 << 30
	hugePieceBytes = 8 << 20
)

// clientBytes is how far over its budget the heap may go for what clients hold, with room for their garbage.
const clientBytes = 176 << 20

// Govern keeps the Go runtime's memory under a budget until ctx ends. If what is live nears the
// budget all the same, the limit gives way: a collector that runs without pause would serve nobody.
// GOGC or GOMEMLIMIT in the environment turns this off.
func Govern(ctx context.Context, budgetBytes int64) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	debug.SetGCPercent(growthPercent)
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for current := int64(0); ; {
		metrics.Read(samples)
		if next := limit(budgetBytes, int64(samples[0].Value.Uint64()+samples[1].Value.Uint64())); next != current {
			debug.SetMemoryLimit(next)
			current = next
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// PreferHugePages asks the kernel to back the heap with huge pages, up to a budget.
// A fault costs as much as a small request does, above all in a virtual machine,
// and the runtime gives no such advice itself. The advice stays with the addresses,
// which this takes without touching them and hands straight back. Call it first of all.
func PreferHugePages(budgetBytes int64) {
	// The runtime clears all of an allocation that begins on pages which have been used, so each is kept small.
	pieces := make([][]byte, min(budgetBytes, maxHugeBytes)/hugePieceBytes)
	for i := range pieces {
		pieces[i] = make([]byte, hugePieceBytes)
		_ = unix.Madvise(pieces[i], unix.MADV_HUGEPAGE) // without them it is only slower
	}
	runtime.KeepAlive(pieces)
	runtime.GC()
}

// limit leaves the collector half of what is live as room to work in, or only a quarter where
// more would take the heap over what clients may add to it.
func limit(budgetBytes, liveBytes int64) int64 {
	roomy, tight := liveBytes+liveBytes/2, liveBytes+liveBytes/4
	return max(budgetBytes, min(roomy, budgetBytes+clientBytes), tight)
}
