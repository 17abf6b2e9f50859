package damage_test

import (
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/damage"
)

func TestEachThingIsLoggedOnceAndTheirNumberIsBounded(t *testing.T) {
	var log strings.Builder
	r := damage.NewRegister(slog.New(slog.NewTextHandler(&log, nil)))
	for n := range 4 * damage.MaxNoted {
		r.Note(strconv.Itoa(n/2), errors.New("malformed"))
	}
	r.Clear("7")
	if lines, left := strings.Count(log.String(), "\n"), len(r.List()); lines != damage.MaxNoted+1 || left != damage.MaxNoted-1 {
		t.Errorf("%d lines were logged, and %d names are left", lines, left)
	}
}
