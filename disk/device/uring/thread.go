package uring

import (
	"bytes"
	"fmt"
	"os"
)

// Thread is a thread of this process, or zero for none.
type Thread int32

// Thread returns the thread that submitted op, while op is in the kernel.
func (op *Operation) Thread() Thread { return Thread(op.thread.Load()) }

// HeldUp reports whether the thread is in a sleep that nothing interrupts. A
// drive may then have answered its operations long ago, unheard.
func (t Thread) HeldUp() bool {
	if t == 0 {
		return false
	}
	// The state follows the thread's name, which is in parentheses. A thread that has ended holds up nothing.
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/stat", t))
	return bytes.HasPrefix(stat[bytes.LastIndexByte(stat, ')')+1:], []byte(" D"))
}
