package access

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

func TestHoldersMoveFromTheFileToThePoolWithItsFormat(t *testing.T) {
	journal, format, path := storetest.NewJournal(), 1, filepath.Join(t.TempDir(), "names.json")
	s := storetest.Open(t, journal)
	open := func() *Holders {
		return OpenHolders(s, func() int { return format }, path, slog.New(slog.DiscardHandler))
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	expect := func(when, name string, want identity.Holder) {
		t.Helper()
		if got, err := open().Holder(name); got != want || err != nil {
			t.Errorf("%s, %s is held by %+v, %v", when, name, got, err)
		}
	}
	dana, admins, moved := identity.Holder{ID: "1"}, identity.Holder{ID: "2", Branch: "ou=it"}, identity.Holder{ID: "2", Branch: "ou=hr"}
	must(os.WriteFile(path, []byte(`{"dana": {"id": "1"}}`), 0o600))
	must(open().Keep("admins", admins))
	must(open().TakeOverFile())
	expect("in format 1", "admins", admins)
	must(s.View(func(tx *store.Tx) error {
		if tx.Scan(table.Holders.Key(), table.End(table.Holders.Key())).Next() {
			t.Error("a pool of format 1 has a record that its programs don't know")
		}
		return nil
	}))

	format = 2
	expect("until the file is taken over", "dana", dana)
	journal.SetFull(true)
	must(open().Keep("admins", moved))
	must(open().TakeOverFile())
	if _, err := os.Stat(path); err == nil {
		t.Error("the file is still there")
	}
	s = storetest.Open(t, journal.Crash())
	expect("after a crash", "dana", dana)
	expect("since the pool knew better than the file", "admins", moved)
	expect("as nobody has had it", "other", identity.Holder{})
}
