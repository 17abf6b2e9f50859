package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"github.com/dgraph-io/ristretto/v2/z"

	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/store/index/sst"
)

// inspection is what a closed index's files say.
type inspection struct {
	flushed      uint64 // the newest timestamp in the tables
	checkpointed uint64
	topTables    int // in the first level, once the logs are flushed
	// oversizedLogs says that a log may have been written for a larger memtable.
	oversizedLogs bool
}

// inspect prepares for Badger, which refuses the empty logs that a kill can leave, flushes a log
// again that was flushed already, and ends the process when it opens some kinds of damaged table.
func inspect(config Config, saved checkpoint) (found inspection, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%.200v", cause)
		}
	}()
	file, err := os.Open(filepath.Clean(filepath.Join(config.Dir, badger.ManifestFilename)))
	if err != nil {
		return found, err
	}
	manifest, _, err := badger.ReplayManifestFile(file, 0, badgerOptions(config))
	if err := errors.Join(err, file.Close()); err != nil {
		return found, err
	}
	for id, listed := range manifest.Tables {
		newest, err := inspectTable(table.NewFilename(id, config.Dir))
		if err != nil {
			return found, err
		}
		if found.flushed = max(found.flushed, newest); listed.Level == 0 {
			found.topTables++
		}
	}
	logs, err := pruneLogs(config.Dir, found.flushed, saved)
	found.checkpointed, found.topTables = saved.stamp, found.topTables+len(logs)
	// Badger makes a log twice as long as its memtable, and cuts it short when it replays it.
	found.oversizedLogs = config.memtableBytes() < maxMemtableBytes && slices.ContainsFunc(logs, func(path string) bool {
		info, err := os.Stat(path)
		return err != nil || info.Size() != 2*config.memtableBytes()
	})
	return found, err
}

// inspectTable verifies what Badger reads as it opens a table, and returns the table's newest timestamp.
func inspectTable(path string) (newest uint64, err error) {
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, z.Munmap(file.Data), file.Fd.Close()) }()
	t, err := sst.Open(filepath.Base(path), file.Data)
	if err != nil {
		return 0, err
	}
	return t.MaxVersion, nil
}

// pruneLogs removes the logs that have nothing newer than the tables, and returns the others.
// The value logs and their statistics go too, as no value is long enough to be in one, and so
// does the empty register of encryption keys. Badger makes them anew.
func pruneLogs(dir string, flushed uint64, saved checkpoint) (kept []string, err error) {
	paths, err := filesOfKind(dir, ".mem", ".vlog")
	if err != nil {
		return nil, err
	}
	for _, path := range append(paths, filepath.Join(dir, "DISCARD"), filepath.Join(dir, badger.KeyRegistryFileName)) {
		var first uint64
		if filepath.Ext(path) == ".mem" {
			if first, err = firstStamp(path); err != nil {
				return nil, err
			}
		}
		if first > 0 && saved.sharedStamps {
			return nil, errors.New("an older release left it open")
		}
		if first > flushed {
			kept = append(kept, path)
		} else if err := os.RemoveAll(path); err != nil {
			return nil, err
		}
	}
	return kept, nil
}

// firstStamp returns the timestamp of a log's first entry, or zero if it has none.
//
// An entry has two bytes of flags, the lengths of its key and value, an expiry, and then the key.
func firstStamp(path string) (uint64, error) {
	const headerBytes, longestEntryStart = 20, 2 + 3*binary.MaxVarintLen64 + 1<<16
	file, err := os.Open(filepath.Clean(path))
	if err != nil {
		return 0, err
	}
	defer file.Close()
	start, err := io.ReadAll(io.NewSectionReader(file, headerBytes+2, longestEntryStart))
	entry := wire.NewReader(start)
	keyBytes, _, _ := entry.Count(), entry.Uint(), entry.Uint()
	return y.ParseTs(entry.Fixed(keyBytes)), err
}
