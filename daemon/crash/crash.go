// Package crash decides how the process ends when it fails beyond recovery.
package crash

import (
	"fmt"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

// Prepare makes a panic, a fatal error of the runtime or a fatal signal print every goroutine's stack and
// end the process by SIGABRT, without a core file.
//
// Left alone, Go exits with status 2, which here means a wrong configuration and tells systemd not to
// restart. A core file would hold keys and objects. A limit on its size doesn't stop the kernel from
// piping it to a collector, but a process that isn't dumpable is never dumped.
func Prepare() error {
	debug.SetTraceback("crash")
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil {
		return fmt.Errorf("a crash may leave a core file with keys in it: %w", err)
	}
	return nil
}
