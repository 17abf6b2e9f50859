package simulation

import (
	"errors"
	"testing"
)

func TestAWriteOfUnknownOutcomeMayTakeEffectOnlyUntilItIsSettled(t *testing.T) {
	failedPut := func(h *history) { h.begin(1, request{verb: put, etag: "x"})(reply{unknown: true}) }
	pendingPut := func(h *history) { h.begin(1, request{verb: put, etag: "x"}) }
	laterHeadWrites := func(h *history) { h.wrote(2, h.now()) }
	reads := func(etag string) func(*history) {
		return func(h *history) { h.begin(2, request{verb: get})(reply{etag: etag}) }
	}
	for name, c := range map[string]struct {
		steps []func(*history)
		want  error
	}{
		"it never takes effect":             {[]func(*history){failedPut, laterHeadWrites, reads("")}, nil},
		"it takes effect late":              {[]func(*history){failedPut, reads(""), laterHeadWrites, reads("x")}, nil},
		"it is read while it is under way":  {[]func(*history){pendingPut, reads("x")}, nil},
		"it is read and then undone":        {[]func(*history){failedPut, reads("x"), reads("")}, errNotLinearizable},
		"it takes effect after its time":    {[]func(*history){failedPut, laterHeadWrites, reads(""), reads("x")}, errNotLinearizable},
		"a head that is deposed applies it": {[]func(*history){laterHeadWrites, failedPut, reads("x")}, errNotLinearizable},
	} {
		h := new(history)
		for _, step := range c.steps {
			step(h)
		}
		if err := h.check(); !errors.Is(err, c.want) {
			t.Errorf("%s: the check says %v, want %v", name, err, c.want)
		}
	}
}
