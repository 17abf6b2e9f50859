package trust

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// ErrNoIdentity means that a machine hasn't joined a grid, or has lost its state directory.
var ErrNoIdentity = errors.New("this machine is not a node of a grid")

// Folder is where a node keeps its identity: STATE/grid. The peers change, and so have a file of their own.
type Folder string

const (
	identityFile = "identity.json"
	peersFile    = "peers.json"
	joinKeyFile  = "join.key"
)

func (f Folder) path(name string) string { return filepath.Join(string(f), name) }

// Identity loads the node's identity, or fails with ErrNoIdentity.
func (f Folder) Identity() (*Identity, error) {
	data, err := os.ReadFile(f.path(identityFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: there is no %s", ErrNoIdentity, f.path(identityFile))
	} else if err != nil {
		return nil, err
	}
	var id Identity
	if err = json.Unmarshal(data, &id); err == nil {
		err = id.Check()
	}
	if err != nil {
		return nil, fmt.Errorf("%s is damaged: %w", f.path(identityFile), err)
	}
	return &id, nil
}

// SaveIdentity stores the node's identity, which takes the place of the key that it joined with.
func (f Folder) SaveIdentity(id *Identity) error {
	data, err := json.MarshalIndent(id, "", "\t")
	if err = errors.Join(err, id.Check()); err != nil {
		return err
	}
	if err := WriteFile(f.path(identityFile), data); err != nil {
		return err
	}
	return os.RemoveAll(f.path(joinKeyFile))
}

// Peers loads the last known nodes. There are none if they were never saved.
func (f Folder) Peers() (peers []Peer, _ error) {
	data, err := os.ReadFile(f.path(peersFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(data, &peers); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w", f.path(peersFile), err)
	}
	return peers, nil
}

// SavePeers stores the nodes, so that this one finds etcd when it next starts.
func (f Folder) SavePeers(peers []Peer) error {
	data, err := json.MarshalIndent(peers, "", "\t")
	if err != nil {
		return err
	}
	return WriteFile(f.path(peersFile), data)
}

// JoinKey returns the key to join with. It is stored before its first use, so that the grid recognizes
// this machine if the join has to be repeated.
func (f Folder) JoinKey() (Key, error) {
	key, err := os.ReadFile(f.path(joinKeyFile))
	if !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	if key, err = NewKey(); err != nil {
		return nil, err
	}
	return key, WriteFile(f.path(joinKeyFile), key)
}

// WriteFile replaces a file atomically and durably. Only the owner may read it, or the folders that it makes.
func WriteFile(path string, data []byte) error {
	dir := filepath.Dir(path)
	if err := makeFolder(dir); err != nil {
		return err
	}
	file, err := os.CreateTemp(dir, filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return syncFolder(dir)
}

func makeFolder(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeFolder(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return syncFolder(filepath.Dir(dir))
}

func syncFolder(dir string) error {
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
