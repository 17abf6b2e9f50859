package setup

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/basaltstore/basalt/grid/trust"
)

func removalNote(folder trust.Folder) string { return filepath.Join(string(folder), "removed") }

// Leave makes a machine whose node has been removed forget its identity, and leaves a note of why it has none.
func Leave(folder trust.Folder) error {
	if err := trust.WriteFile(removalNote(folder), []byte("This node was removed from its grid.\n")); err != nil {
		return err
	}
	return folder.DropIdentity()
}

// WasRemoved reports whether the machine has left a grid, and joined none since.
func WasRemoved(folder trust.Folder) bool {
	_, noNote := os.Stat(removalNote(folder))
	_, err := folder.Identity()
	return noNote == nil && errors.Is(err, trust.ErrNoIdentity)
}
