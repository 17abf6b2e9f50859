// Command report reads the output of `go test -json`. It prints a line for each package and the
// output of what failed, and fails if any test failed or was skipped, or if none ran.
package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
)

type event struct {
	Action  string
	Package string
	Test    string
	Output  string
	Elapsed float64
}

type tally struct {
	out                     io.Writer
	output                  map[string]map[string]string // by package and test, until the test ends
	passed, failed, skipped int
	broken                  bool // a package failed, perhaps outside any test
}

func main() {
	if !report(os.Stdin, os.Stdout) {
		os.Exit(1)
	}
}

func report(in io.Reader, out io.Writer) bool {
	t := tally{out: out, output: map[string]map[string]string{}}
	lines := bufio.NewScanner(in)
	lines.Buffer(nil, 64<<20)
	for lines.Scan() {
		var e event
		if json.Unmarshal(lines.Bytes(), &e) != nil {
			fmt.Fprintln(out, lines.Text())
			continue
		}
		t.add(e)
	}
	fmt.Fprintf(out, "%d passed, %d failed, %d skipped\n", t.passed, t.failed, t.skipped)
	return lines.Err() == nil && !t.broken && t.passed > 0 && t.failed+t.skipped == 0
}

func (t *tally) add(e event) {
	switch e.Action {
	case "build-output":
		fmt.Fprint(t.out, e.Output)
	case "output":
		if t.output[e.Package] == nil {
			t.output[e.Package] = map[string]string{}
		}
		if !strings.HasPrefix(e.Output, "=== ") {
			t.output[e.Package][e.Test] += e.Output
		}
	case "pass", "fail", "skip":
		if e.Test == "" {
			t.endPackage(e)
		} else {
			t.endTest(e)
		}
	}
}

func (t *tally) endTest(e event) {
	output := t.output[e.Package][e.Test]
	delete(t.output[e.Package], e.Test)
	switch e.Action {
	case "pass":
		t.passed++
		return
	case "fail":
		t.failed++
	default:
		t.skipped++
	}
	fmt.Fprint(t.out, output)
}

func (t *tally) endPackage(e event) {
	switch e.Action {
	case "pass":
		fmt.Fprintf(t.out, "ok  \t%s\t%.1fs\n", e.Package, e.Elapsed)
	case "fail":
		t.broken = true
		// A panic or a timeout leaves its trace with a test that never ended.
		for _, output := range t.output[e.Package] {
			fmt.Fprint(t.out, output)
		}
	}
	delete(t.output, e.Package)
}
