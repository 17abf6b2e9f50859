package files_test

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/substitute"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
)

func TestChangesReachTheKeyBehindASubstituteName(t *testing.T) {
	m := newMount(t, 1)
	keys := []string{strings.Repeat("k", 300) + "1", strings.Repeat("k", 300) + "2"}
	for _, key := range keys {
		m.must(m.core.Catalog.UpdateNoWait(coretest.Root{}, bucket, func(e *catalog.Edit) error {
			p, err := catalog.Find(e.Tx, e.Bucket, key)
			if err != nil {
				return err
			}
			return e.Publish(p, catalog.NewDirectoryObject(), catalog.CausePut)
		}))
	}
	first, second := m.name(substitute.Name(keys[0], 0)), m.name(substitute.Name(keys[1], 0))
	if _, err := m.Make(first.Dir, first.Name, files.Spec{Mode: syscall.S_IFREG}); !errors.Is(err, fault.Exists) {
		t.Fatalf("making a file under a substitute name: got %v", err)
	}
	m.must(m.Rename(files.Caller{}, first, m.name("short"), files.Replace))
	m.must(m.Unlink(files.Caller{}, second.Dir, second.Name))
	if m.published(keys[0]) != nil || m.published(keys[1]) != nil || m.published("short") == nil {
		t.Fatal("the keys were not moved and removed")
	}
	_, err := m.Make(first.Dir, first.Name, files.Spec{Mode: syscall.S_IFREG})
	m.must(err)
}
