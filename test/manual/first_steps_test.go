package manual

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// step is a block of commands, and the block of output that follows it on the page, if one does.
type step struct{ commands, output string }

func readSteps(t *testing.T, page string) (steps []step) {
	text, err := os.ReadFile(page)
	harness.Must(t, err)
	for _, block := range regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$").FindAllStringSubmatch(string(text), -1) {
		switch language, body := block[1], block[2]; {
		case language == "sh":
			steps = append(steps, step{commands: body})
		case language == "text" && len(steps) > 0:
			steps[len(steps)-1].output += body
		default:
			t.Fatalf("this block is neither commands nor their output:\n%s", block[0])
		}
	}
	return steps
}

// missing returns the first line of the step's output that was not printed, or "". Spacing doesn't count.
func (s step) missing(printed string) string {
	squeeze := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	for line := range strings.Lines(s.output) {
		if !strings.Contains(squeeze(printed), squeeze(line)) {
			return line
		}
	}
	return ""
}

func TestTheFirstStepsWorkAsWritten(t *testing.T) {
	t.Parallel()
	steps := readSteps(t, repository+"/docs/first-steps.md")
	if len(steps) < 2 || steps[0].commands != "make run\n" {
		t.Fatalf("the page doesn't start with `make run` and go on from there: %q", steps)
	}
	makefile, err := filepath.Abs(repository + "/Makefile")
	harness.Must(t, err)
	n := newNewcomer(t)
	for i, s := range steps {
		var printed string
		switch {
		case i == 0: // the program under test stands in for the build
			printed = n.serve(fmt.Sprintf("%s --file=%q --assume-old=build", strings.TrimSpace(s.commands), makefile))
		case s.commands == "bin/basalt status\n": // a reader would ask again, too
			harness.Eventually(t, "the status to show\n"+s.output, func() bool {
				printed = n.run(s.commands)
				return s.missing(printed) == ""
			})
		default:
			printed = n.run(s.commands)
		}
		if line := s.missing(printed); line != "" {
			t.Fatalf("%s\ndidn't print %q, but:\n%s", s.commands, line, printed)
		}
	}
}
