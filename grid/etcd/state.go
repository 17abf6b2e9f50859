package etcd

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"

	"go.etcd.io/bbolt"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.uber.org/zap"

	"github.com/basaltstore/basalt/grid/trust"
)

// What a node keeps in STATE/grid/etcd, besides copies of its credentials.
const (
	recordFile  = "member.json"
	dataFolder  = "data"
	asideFolder = "data.replaced" // the data of the last member that was replaced, which nothing reads
)

// record says what the data is. Data without a record is that of a learner that has never voted.
type record struct {
	Founding string `json:"founding,omitempty"` // the new cluster's token, until its first member has started
	Member   uint64 `json:"member,omitempty"`   // stored before the member asks to vote
}

func (c Config) path(name string) string { return filepath.Join(string(c.Folder), "etcd", name) }

func (c Config) logFolder() string { return filepath.Join(c.path(dataFolder), "member", "wal") }

func (c Config) hasData() bool { return wal.Exist(c.logFolder()) }

func (c Config) loadRecord() (r record, _ error) {
	data, err := os.ReadFile(c.path(recordFile))
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	if err == nil {
		err = json.Unmarshal(data, &r)
	}
	if err != nil {
		return r, fmt.Errorf("reading %s: %w", c.path(recordFile), err)
	}
	return r, nil
}

func (c Config) saveRecord(r record) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return trust.WriteFile(c.path(recordFile), data)
}

// checkDatabase reads all of the member's database. etcd opens it in goroutines of its own, where damage
// would end the process, or leave the start waiting for ever.
func (c Config) checkDatabase() (err error) {
	path := filepath.Join(c.path(dataFolder), "member", "snap", "db")
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		return nil // etcd makes it, or says what is wrong.
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%s is damaged: %v", path, cause)
		}
	}()
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, Timeout: c.Attempt})
	if err != nil {
		return fmt.Errorf("opening %s: %w", path, err)
	}
	defer db.Close()
	return db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(_ []byte, bucket *bbolt.Bucket) error {
			var last []byte
			return bucket.ForEach(func(key, _ []byte) error {
				if bytes.Compare(key, last) <= 0 {
					return fmt.Errorf("%s is damaged: its keys are out of order", path)
				}
				last = key
				return nil
			})
		})
	})
}

// checkLog reads the member's log. A start that fails on it would keep the ports until the process ends.
// A torn last record passes, and etcd repairs it.
func (c Config) checkLog() (err error) {
	if !c.hasData() {
		return nil
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%s is damaged: %v", c.logFolder(), cause)
		}
	}()
	snapshots, err := wal.ValidSnapshotEntries(zap.NewNop(), c.logFolder())
	if err != nil || len(snapshots) == 0 {
		return fmt.Errorf("%s is damaged: %w", c.logFolder(), cmp.Or(err, errors.New("its beginning is missing")))
	}
	return nil
}

// setDataAside makes room for a new member. Only data that has a record is worth keeping.
func (c Config) setDataAside(r record) error {
	if r == (record{}) || !c.hasData() {
		return errors.Join(c.saveRecord(record{}), os.RemoveAll(c.path(dataFolder)))
	}
	if err := os.RemoveAll(c.path(asideFolder)); err != nil {
		return err
	}
	if err := os.Rename(c.path(dataFolder), c.path(asideFolder)); err != nil {
		return err
	}
	return c.saveRecord(record{})
}

// Found has the next Open start a new, empty cluster, with this node as its only member. It refuses if the
// node has a member's data. With the user's own cluster it does nothing.
func Found(c Config) error {
	if c.external() {
		return nil
	}
	r, err := c.loadRecord()
	if err != nil {
		return err
	}
	if r.Member != 0 && c.hasData() {
		return fmt.Errorf("%s already has the data of a member of etcd", c.path(""))
	}
	if err := c.setDataAside(r); err != nil {
		return err
	}
	return c.saveRecord(record{Founding: rand.Text()})
}
