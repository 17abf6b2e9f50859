package harness

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"
	"time"
)

// excerptSize is how much of a log a failure quotes.
const excerptSize = 8 << 10

// crashStart matches the first line that Go prints when it ends a program.
var crashStart = regexp.MustCompile(`(?m)^(panic: |fatal error: |unexpected fault address|SIG[A-Z]+: )`)

// launch is what the harness knows of one run of a process.
type launch struct {
	started   time.Time
	logOffset int              // where its output starts in the log
	signals   []syscall.Signal // that the test sent

	// These are set before Process.exited is closed.
	state    *os.ProcessState
	lifetime time.Duration
}

// ending says how the process ended, and quotes the part of its output that says why.
func (p *Process) ending() string {
	sender := "the test had sent it no signal"
	if len(p.last.signals) > 0 {
		sender = fmt.Sprintf("the test had sent it %q", p.last.signals)
	}
	log := p.Log()
	return fmt.Sprintf("%v after %v; %s. %s", p.last.state, p.last.lifetime.Round(time.Millisecond), sender, cause(log[min(p.last.logOffset, len(log)):]))
}

// cause quotes the start of a crash, which its stacks would push out of the log's end, or else the last lines.
func cause(output string) string {
	if at := crashStart.FindStringIndex(output); at != nil {
		return fmt.Sprintf("It crashed:\n%.*s", excerptSize, output[at[0]:])
	}
	if output == "" {
		return "It printed nothing."
	}
	const shown = 5
	lines := strings.Split(strings.TrimSpace(output), "\n")
	return fmt.Sprintf("Its last lines were:\n%.*s", excerptSize, strings.Join(lines[max(0, len(lines)-shown):], "\n"))
}

// raceReport returns the race detector's first report in a program's output, or "".
// The exit status can't be relied on for that, as tests kill daemons and expect commands to fail.
func raceReport(output string) string {
	start := strings.Index(output, "WARNING: DATA RACE")
	if start < 0 {
		return ""
	}
	report, _, _ := strings.Cut(output[start:], "==================")
	return report
}
