package s3err

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

func TestEveryFaultHasAnAnswer(t *testing.T) {
	for kind := range fault.Count {
		e := From(kind)
		if e.Code == "" || e.Message == "" {
			t.Errorf("%v has no row in the table", kind)
		}
		if e.Code == InternalError && kind != fault.Internal && kind != fault.Damaged {
			t.Errorf("%v is answered as an internal error", kind)
		}
	}
}

func TestAFaultKeepsItsMessageThroughWrapping(t *testing.T) {
	e := From(fmt.Errorf("commit: %w", fault.New(fault.NoSuchKey, "no such key as k")))
	if e.Status != 404 || e.Code != NoSuchKey || e.Message != "no such key as k" {
		t.Errorf("got %d %v", e.Status, e)
	}
}

func TestInternalCausesStayOutOfTheAnswer(t *testing.T) {
	for _, err := range []error{errors.New("read /dev/sdb"), fault.New(fault.Damaged, "shard on /dev/sdb")} {
		if e := From(err); e.Status != 500 || strings.Contains(e.Message, "sdb") {
			t.Errorf("%v is answered as %d %v", err, e.Status, e)
		}
	}
}
