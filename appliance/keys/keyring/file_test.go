package keyring

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestKeyFileIsCreatedOnceAndRotatedBehindALink(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "master.key"), filepath.Join(dir, "link")
	expect := func(want ...Key) {
		t.Helper()
		got, err := Load(path)
		info, statErr := os.Stat(path)
		if err != nil || statErr != nil || !slices.Equal(got, want) || info.Mode().Perm() != 0o600 {
			t.Fatalf("the file has %v, want %v for its owner alone: %v, %v", got, want, err, statErr)
		}
	}
	first, err := Create(path)
	if err = errors.Join(err, os.Symlink(path, link)); err != nil {
		t.Fatal(err)
	}
	if _, err := Create(path); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("a second Create gave %v", err)
	}
	expect(first[0])
	rotated, err := Rotate(link)
	if err != nil || rotated[0] == first[0] {
		t.Fatalf("Rotate gave %v, %v", rotated, err)
	}
	expect(rotated[0], first[0])
	if _, err := Retire(link); err != nil {
		t.Fatal(err)
	}
	expect(rotated[0])
}

func TestKeyFileAsPeopleSaveIt(t *testing.T) {
	digits := strings.Repeat("aB", 32)
	for text, problem := range map[string]string{
		digits: "",
		"\uFEFF# note\r\n\r\n " + digits + " # current\r\n":                          "",
		"\xff\xfe" + strings.Join(strings.Split(digits+"\r\n", ""), "\x00") + "\x00": "",
		"# nothing\n":                     "no key",
		"\n" + digits[2:]:                 "line 2",
		strings.Repeat(digits+"\n", 2000): "longer than",
	} {
		keys, err := parse([]byte(text))
		if problem == "" && (err != nil || len(keys) != 1 || keys[0][31] != 0xab) ||
			problem != "" && (err == nil || !strings.Contains(err.Error(), problem)) {
			t.Errorf("%.80q gave %v, %v", text, keys, err)
		}
	}
}
