package fs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
)

// signalInterval is how often a waiting thread's signals are examined. The kernel reports only a
// request's first signal, and even that report goes unread while every worker is waiting.
const signalInterval = 200 * time.Millisecond

// routineSignals are those after which a program means to go on with what it was doing.
// If one of them kills a program that doesn't handle it, the thread has SIGKILL too.
const routineSignals uint64 = 1<<(syscall.SIGCHLD-1) | 1<<(syscall.SIGURG-1) | 1<<(syscall.SIGWINCH-1) | 1<<(syscall.SIGIO-1) |
	1<<(syscall.SIGPROF-1) | 1<<(syscall.SIGVTALRM-1) | 1<<(syscall.SIGUSR1-1) | 1<<(syscall.SIGUSR2-1) | 1<<(syscall.SIGCONT-1) |
	1<<(syscall.SIGSTOP-1) | 1<<(syscall.SIGTSTP-1) | 1<<(syscall.SIGTTIN-1) | 1<<(syscall.SIGTTOU-1)

const killSignal uint64 = 1 << (syscall.SIGKILL - 1)

var errInterrupted = errors.New("a signal ended the wait for a cloud pool")

// interruptibleWait returns how a thread's request waits for a cloud pool: until the
// thread gets a signal that is meant to stop it, or the mount ends.
func (f *fileSystem) interruptibleWait(interrupted <-chan struct{}, thread uint32) files.Wait {
	return func(done <-chan struct{}) error {
		ticker := time.NewTicker(signalInterval)
		defer ticker.Stop()
		for report := interrupted; ; {
			select {
			case <-done:
				return nil
			case <-f.stopping:
				return errStopping()
			case <-f.ended:
				return errStopping()
			case <-report:
				report = nil
			case <-ticker.C:
			}
			pending, err := pendingSignals(thread)
			if pending&killSignal != 0 || report == nil && (err != nil || pending&^routineSignals != 0) {
				return errInterrupted
			}
		}
	}
}

func errStopping() error {
	return fault.New(fault.Unavailable, "the mount ended while a request waited for a cloud pool")
}

// pendingSignals returns the signals that wait for a thread and that it doesn't block.
// It fails for a thread that the daemon can't see.
func pendingSignals(thread uint32) (uint64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	if err != nil {
		return 0, err
	}
	var masks [3]uint64
	for i, name := range [...]string{"\nSigPnd:", "\nShdPnd:", "\nSigBlk:"} {
		_, rest, _ := strings.Cut(string(status), name)
		digits, _, _ := strings.Cut(rest, "\n")
		if masks[i], err = strconv.ParseUint(strings.TrimSpace(digits), 16, 64); err != nil {
			return 0, err
		}
	}
	return (masks[0] | masks[1]) &^ masks[2], nil
}

// killed reports whether a signal is ending a thread. One that is closing its files on its way out has taken the signal already.
func killed(thread uint32) bool {
	if pending, _ := pendingSignals(thread); pending&killSignal != 0 {
		return true
	}
	// The fields of proc_pid_stat(5) are counted from the one after the name, which is the third.
	const flagsField, exitCodeField, exiting = 9 - 3, 52 - 3, 0x4 // PF_EXITING
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", thread))  // a thread that can't be seen isn't known to be killed
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= exitCodeField {
		return false
	}
	flags, _ := strconv.ParseUint(fields[flagsField], 10, 32)
	code, _ := strconv.ParseUint(fields[exitCodeField], 10, 32)
	return flags&exiting != 0 && syscall.WaitStatus(code).Signaled()
}
