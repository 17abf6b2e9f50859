package etcd

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"go.etcd.io/etcd/server/v3/storage/wal"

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

func (c Config) hasData() bool { return wal.Exist(filepath.Join(c.path(dataFolder), "member", "wal")) }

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
