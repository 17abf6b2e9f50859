package uring

import (
	"bytes"
	"fmt"
	"os"
)

// HeldUp reports whether the thread that submitted op is in a sleep that nothing
// interrupts. The drive may then have answered long ago, unheard.
func (op *Operation) HeldUp() bool {
	thread := op.thread.Load()
	if thread == 0 {
		return false
	}
	// The state follows the thread's name, which is in parentheses. A thread that has ended holds up nothing.
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/stat", thread))
	return bytes.HasPrefix(stat[bytes.LastIndexByte(stat, ')')+1:], []byte(" D"))
}
