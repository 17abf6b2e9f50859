package harness

import (
	"bufio"
	"fmt"
	"io"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"
)

// interpreter answers each line, which is a quoted statement or expression, with a line.
const interpreter = `
import errno, fcntl, json, mmap, os, sys
for line in sys.stdin:
    try:
        *statements, last = json.loads(line).split("; ")
        exec("\n".join(statements))
        try:
            value = compile(last, "", "eval")
        except SyntaxError:
            value = compile(last, "", "exec")
        value = eval(value)
        print("ok" if value is None else value.decode() if isinstance(value, bytes) else value, flush=True)
    except OSError as e:
        print(errno.errorcode[e.errno], flush=True)
`

// Program is a Python process that holds files open for a test. The test must not hold a file of a mount
// that is waiting: each process that it starts closes a copy of the descriptor, and so would wait too.
type Program struct {
	t       testing.TB
	command *exec.Cmd
	input   io.Writer
	answers chan string
}

// StartProgram runs a program in a folder, until the test ends.
func StartProgram(t testing.TB, dir string) *Program {
	t.Helper()
	p := &Program{t: t, command: exec.Command("python3", "-c", interpreter), answers: make(chan string, 1)}
	input, err := p.command.StdinPipe()
	Must(t, err)
	output, err := p.command.StdoutPipe()
	Must(t, err)
	p.input, p.command.Stderr = input, p.command.Stdout
	Must(t, p.command.Start())
	go func() {
		for lines := bufio.NewScanner(output); lines.Scan(); {
			p.answers <- lines.Text()
		}
		_ = p.command.Wait() // it is always killed
		close(p.answers)
	}()
	t.Cleanup(func() { _ = p.command.Process.Kill() })
	p.Expect(fmt.Sprintf("os.chdir(%q)", dir), "ok")
	return p
}

// Begin has the program run statements that are separated by "; ". Await must follow.
func (p *Program) Begin(statements string) {
	p.t.Helper()
	_, err := fmt.Fprintln(p.input, strconv.Quote(statements))
	Must(p.t, err)
}

// Await returns the value of the last statement, "ok" if it has none, or the name of the errno that ended them.
func (p *Program) Await() string {
	p.t.Helper()
	select {
	case answer := <-p.answers:
		return strings.TrimSpace(answer)
	case <-time.After(Patience):
		p.t.Fatal("the program doesn't answer")
		return ""
	}
}

// Expect is Begin and Await, and fails the test unless the answer is the one given.
func (p *Program) Expect(statements, want string) {
	p.t.Helper()
	p.Begin(statements)
	if got := p.Await(); got != want {
		p.t.Fatalf("%s: got %q, want %q", statements, got, want)
	}
}

// PID returns the process's id.
func (p *Program) PID() int { return p.command.Process.Pid }

// Kill sends SIGKILL, and waits until the process has ended.
func (p *Program) Kill() {
	p.t.Helper()
	Must(p.t, p.command.Process.Kill())
	for p.Await() != "" {
	}
}
