package main

import (
	"strings"
	"testing"
)

func TestOnlyARunWithPassesAloneSucceeds(t *testing.T) {
	const pass = `{"Action":"pass","Package":"p","Test":"TestA"}` + "\n"
	const said = `{"Action":"output","Package":"p","Test":"TestB","Output":"the cause"}` + "\n"
	for name, c := range map[string]struct {
		events, prints string
		ok             bool
	}{
		"a pass":            {pass + `{"Action":"skip","Package":"without tests"}`, "1 passed, 0 failed, 0 skipped", true},
		"no test":           {"", "0 passed", false},
		"a failure":         {pass + said + `{"Action":"fail","Package":"p","Test":"TestB"}`, "the cause", false},
		"a skip":            {pass + said + `{"Action":"skip","Package":"p","Test":"TestB"}`, "1 skipped", false},
		"a test that hangs": {pass + said + `{"Action":"fail","Package":"p"}`, "the cause", false},
	} {
		var out strings.Builder
		if ok := report(strings.NewReader(c.events), &out); ok != c.ok || !strings.Contains(out.String(), c.prints) {
			t.Errorf("%s: success is %v, and it printed %q", name, ok, out.String())
		}
	}
}
