package channel

import "testing"

func TestOnlyRequestsThatOverlapAreABacklog(t *testing.T) {
	type request struct{ opcode, thread uint32 }
	for name, c := range map[string]struct {
		requests []request
		want     int
	}{
		"one thread":                  {[]request{{opWrite, 7}, {opFlush, 7}, {opRelease, 0}, {opWrite, 7}}, 0},
		"two threads":                 {[]request{{opWrite, 8}, {opWrite, 7}, {opFlush, 8}}, 3},
		"one thread that reads ahead": {[]request{{opRead, 7}, {opRead, 7}}, 2},
		"threads without a number":    {[]request{{opWrite, 0}, {opWrite, 0}}, 2},
	} {
		queue := backlog{thread: 7}
		for _, r := range c.requests {
			queue.note(r.opcode, r.thread, false)
		}
		if queue.length != c.want {
			t.Errorf("%s: the backlog is %d, want %d", name, queue.length, c.want)
		}
		queue.note(opRead, 9, true)
		if queue.length != 0 {
			t.Errorf("%s: a backlog outlasts a wait", name)
		}
	}
}
