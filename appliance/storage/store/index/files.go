package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/zeebo/xxh3"
)

const (
	checkpointName = "CHECKPOINT"
	// checkpointSeed seeds the checkpoint's hash. Releases that gave one timestamp to several transactions used none.
	checkpointSeed = 1
)

// checkpoint is what Checkpoint has saved.
type checkpoint struct {
	stamp uint64
	note  []byte
	// sharedStamps says that there is no telling whether the logs are whole.
	sharedStamps bool
}

// Checkpoint makes the batches written so far durable, and then saves a note for Open to return.
//
// Badger's own Sync misses the logs of all but the newest memtable. A log that
// vanishes meanwhile has become a table, which Badger syncs, except for its name.
func (ix *Index) Checkpoint(note []byte) error {
	logs, err := filesOfKind(ix.dir, ".mem")
	if err != nil {
		return err
	}
	for _, path := range append(logs, ix.dir) {
		if err := syncPath(path); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	body := append(binary.BigEndian.AppendUint64(nil, ix.stamp.Load()), note...)
	path := filepath.Join(ix.dir, checkpointName)
	if err := os.WriteFile(path+".new", binary.BigEndian.AppendUint64(body, xxh3.HashSeed(body, checkpointSeed)), 0o600); err != nil {
		return err
	}
	if err := syncPath(path + ".new"); err != nil {
		return err
	}
	if err := os.Rename(path+".new", path); err != nil {
		return err
	}
	return syncPath(ix.dir)
}

// Condemn removes the checkpoint in dir, so that the index is never opened again.
func Condemn(dir string) error {
	path := filepath.Join(dir, checkpointName)
	if err := os.Remove(path); errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil && os.Truncate(path, 0) == nil { // only the directory refuses changes
		return syncPath(path)
	} else if err != nil {
		return err
	}
	return syncPath(dir)
}

func readCheckpoint(dir string) (checkpoint, error) {
	raw, err := os.ReadFile(filepath.Clean(filepath.Join(dir, checkpointName)))
	if err != nil {
		return checkpoint{}, err
	}
	if end := len(raw) - 8; end >= 8 {
		body, hash := raw[:end], binary.BigEndian.Uint64(raw[end:])
		if old := hash == xxh3.Hash(body); old || hash == xxh3.HashSeed(body, checkpointSeed) {
			return checkpoint{binary.BigEndian.Uint64(body), body[8:], old}, nil
		}
	}
	return checkpoint{}, fmt.Errorf("%w: its checkpoint fails its checksum", ErrDamaged)
}

// Erase removes the files that an index consists of, and no others.
func Erase(dir string) error {
	if err := Condemn(dir); err != nil {
		return err
	}
	paths, err := filesOfKind(dir, ".mem", ".sst", ".vlog")
	if err != nil {
		return err
	}
	for _, name := range []string{badger.ManifestFilename, badger.KeyRegistryFileName, "DISCARD"} {
		paths = append(paths, filepath.Join(dir, name))
	}
	for _, path := range paths {
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}
	return nil
}

func filesOfKind(dir string, extensions ...string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	var paths []string
	for _, entry := range entries {
		if slices.Contains(extensions, filepath.Ext(entry.Name())) {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths, err
}

func syncPath(path string) error {
	file, err := os.Open(filepath.Clean(path))
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}
