package config

import (
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func readManual(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// documentedKeys maps each key in the manual's tables to whether it is marked live.
func documentedKeys(t *testing.T) map[string]bool {
	keys, quoted := map[string]bool{}, regexp.MustCompile("`([^`]+)`")
	for line := range strings.Lines(readManual(t)) {
		if cells := strings.Split(line, "|"); strings.HasPrefix(line, "| `") && len(cells) > 4 {
			for _, key := range quoted.FindAllStringSubmatch(cells[1], -1) {
				keys[key[1]] = strings.TrimSpace(cells[3]) == "yes"
			}
		}
	}
	return keys
}

func isLive(section reflect.Type, key string) bool {
	name, rest, nested := strings.Cut(key, ".")
	for _, f := range fields(section) {
		if f.key != name && (!f.hasFileForm() || f.key+fileSuffix != name) {
			continue
		}
		return f.live || nested && isSection(f.typ) && isLive(f.typ, rest)
	}
	return false
}

func TestTheManualHasEveryKeyAndNoOther(t *testing.T) {
	documented := documentedKeys(t)
	for _, key := range Keys() {
		if live, found := documented[key]; !found {
			t.Errorf("%s has no row in docs/configuration.md", key)
		} else if live != isLive(reflect.TypeFor[Config](), key) {
			t.Errorf("docs/configuration.md is wrong about whether %s is live", key)
		}
		delete(documented, key)
	}
	if len(documented) > 0 {
		t.Errorf("docs/configuration.md has keys that don't exist: %v", slices.Sorted(maps.Keys(documented)))
	}
}

func TestTheManualsExampleIsValid(t *testing.T) {
	_, example, _ := strings.Cut(readManual(t), "```toml\n")
	example, _, _ = strings.Cut(example, "```")
	file := filepath.Join(t.TempDir(), "basalt.toml")
	if err := os.WriteFile(file, []byte(example), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(file); err != nil {
		t.Fatal(err)
	}
}
