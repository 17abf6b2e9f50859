package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/fault"
)

const (
	checkpointName = "CHECKPOINT"

	// ReserveBytes is the free space below which the index must not be written.
	// Badger writes through memory maps, where a full disk kills the process.
	ReserveBytes = 160 << 20

	// inspectBytes bounds the tables whose blocks are all checked at each start.
	inspectBytes = 256 << 20
)

// CheckRoom returns fault.Full if the directory's file system has less free space than is needed.
func CheckRoom(dir string, neededBytes int64) error {
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return &os.PathError{Op: "statfs", Path: dir, Err: err}
	}
	if free := fs.Bavail * uint64(fs.Bsize); fs.Blocks > 0 && free < uint64(neededBytes) {
		return fault.Newf(fault.Full, "the state directory is full: its file system has %d MiB free, and the index needs %d MiB",
			free>>20, neededBytes>>20)
	}
	return nil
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
	if err := os.WriteFile(path+".new", binary.BigEndian.AppendUint64(body, xxh3.Hash(body)), 0o600); err != nil {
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
	if err := os.Remove(filepath.Join(dir, checkpointName)); errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncPath(dir)
}

func readCheckpoint(dir string) (stamp uint64, note []byte, err error) {
	raw, err := os.ReadFile(filepath.Clean(filepath.Join(dir, checkpointName)))
	if err != nil {
		return 0, nil, err
	}
	end := len(raw) - 8
	if end < 8 || xxh3.Hash(raw[:end]) != binary.BigEndian.Uint64(raw[end:]) {
		return 0, nil, fmt.Errorf("%w: its checkpoint fails its checksum", ErrDamaged)
	}
	return binary.BigEndian.Uint64(raw), raw[8:end], nil
}

// erase removes the files that an index consists of, and no others.
func erase(dir string) error {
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

// inspect prepares for Badger, which refuses the empty logs that a kill can
// leave, and ends the process when it meets some kinds of damaged table.
func inspect(config Config) (err error) {
	defer catchDamage(&err)
	logs, err := filesOfKind(config.Dir, ".mem", ".vlog")
	if err != nil {
		return err
	}
	for _, path := range logs {
		if info, err := os.Stat(path); err == nil && info.Size() == 0 || filepath.Ext(path) == ".vlog" {
			if err := os.Remove(path); err != nil { // no value is long enough to be in a .vlog
				return err
			}
		}
	}
	file, err := os.Open(filepath.Clean(filepath.Join(config.Dir, badger.ManifestFilename)))
	if err != nil {
		return err
	}
	manifest, _, err := badger.ReplayManifestFile(file, 0, badgerOptions(config))
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	budget := inspectBytes
	for id := range manifest.Tables {
		if err := inspectTable(table.NewFilename(id, config.Dir), &budget); err != nil {
			return err
		}
	}
	return nil
}

func inspectTable(path string, budgetBytes *int) (err error) {
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, z.Munmap(file.Data), file.Fd.Close()) }()
	t, err := table.OpenTable(file, table.Options{BlockSize: 4096})
	if err != nil {
		return err
	}
	if *budgetBytes -= len(file.Data); *budgetBytes < 0 {
		return nil
	}
	return t.VerifyChecksum()
}

// catchDamage turns a panic into an error: Badger parses a block before it checks it.
func catchDamage(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("%w: %.200v", ErrDamaged, cause)
	}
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
