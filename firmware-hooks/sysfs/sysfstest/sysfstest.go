// Package sysfstest builds sysfs trees, for hardware that the test machine lacks.
package sysfstest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// Files maps paths below the root to their text. The text "-> PATH" makes a link to PATH below the root.
type Files map[string]string

// New returns the root of a tree that holds files.
func New(t testing.TB, files Files) sysfs.Dir {
	t.Helper()
	root := sysfs.Dir(t.TempDir())
	Write(t, root, files)
	return root
}

// Write adds or replaces files. A reader sees the old text or the new.
func Write(t testing.TB, root sysfs.Dir, files Files) {
	t.Helper()
	for name, text := range files {
		path, scratch := string(root.Join(name)), string(root.Join(".new"))
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if target, link := strings.CutPrefix(text, "-> "); err == nil && link {
			err = os.Symlink(string(root.Join(target)), scratch)
		} else if err == nil {
			err = os.WriteFile(scratch, []byte(text+"\n"), 0o600)
		}
		if err == nil {
			err = os.Rename(scratch, path)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}
