package substitute

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestSubstitutesNeverChange(t *testing.T) {
	// printf '\0a' | sha256sum
	if got := Name("a", 0); got != "a~022a6979e6dab7aa" {
		t.Fatal(got)
	}
}

func TestOrdinaryNamesStandForThemselves(t *testing.T) {
	for _, entry := range []string{"a", "a/", "...", "\xff", "a~1", "a~0123456789ABCDEF", strings.Repeat("x", 255) + "/"} {
		if !Spellable(entry) || Resembles(entry) {
			t.Errorf("%q is taken for something else", entry)
		}
	}
}

func FuzzASubstituteIsAFileNameThatLeadsBack(f *testing.F) {
	for _, entry := range []string{"/", ".", "./", "..", "../", "\x00", "a\x00b/", strings.Repeat("x", 256), strings.Repeat("é", 400) + "/", "x" + strings.Repeat("😀", 99)} {
		if Spellable(entry) {
			f.Errorf("%q counts as spellable", entry)
		}
		f.Add(entry)
	}
	f.Fuzz(func(t *testing.T, entry string) {
		entry = strings.ReplaceAll(entry[:max(len(entry)-1, 0)], "/", "_") + entry[max(len(entry)-1, 0):]
		if entry == "" {
			entry = "/"
		}
		name := Name(entry, 0)
		if !Spellable(name) || !Resembles(name) || name == Name(entry, 1) || utf8.ValidString(entry) && !utf8.ValidString(name) {
			t.Fatalf("%q became %q", entry, name)
		}
		if exact, prefix := Candidates(name); !slices.Contains(exact, entry) && !strings.HasPrefix(entry, prefix) {
			t.Fatalf("%q doesn't lead back to %q", name, entry)
		}
	})
}
