package monitor

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/disk/pool"
)

// drainedFile is in the state directory. It is only a reminder: the pool is whole without it.
const drainedFile = "drained.json"

// Drained is a drive that was drained for predicting its failure, with no spare to take its place.
// It is remembered until its class is as large as before, or the admin accepts the smaller pool.
type Drained struct {
	Pool  string `json:"pool"`
	ID    string `json:"id"`
	Path  string `json:"path"`
	Class string `json:"class"`
	// Members is how many drives the class had with this one.
	Members int `json:"members"`
}

// Drained returns the drives by which the pool has shrunk without the admin's doing.
func (m *Monitor) Drained() []Drained {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(m.drained), m.madeUpFor)
}

// ForgetDrained accepts the loss of the drive with a path or the start of an id, and reports whether there is one.
func (m *Monitor) ForgetDrained(name string) (found bool) {
	const shortestID = 4
	m.acting.Lock()
	defer m.acting.Unlock()
	return m.dropDrained(func(d Drained) bool {
		return d.Path == name || len(name) >= shortestID && strings.HasPrefix(d.ID, name)
	})
}

// staying counts the members of a class that are not leaving.
func (m *Monitor) staying(class string) (count int) {
	for _, drive := range m.Pool.Drives() {
		if drive.Class() == class && !drive.Draining() {
			count++
		}
	}
	return count
}

func (m *Monitor) madeUpFor(d Drained) bool { return m.staying(d.Class) >= d.Members }

// noteDrained follows the start of a drain. The caller holds acting, as does that of dropDrained.
func (m *Monitor) noteDrained(drive *pool.Drive) {
	m.saveDrained(append(m.Drained(), Drained{
		Pool: m.Pool.ID().String(), ID: drive.UUID().String(), Path: drive.Path(), Class: drive.Class(), Members: m.staying(drive.Class()) + 1,
	}))
}

func (m *Monitor) dropDrained(matches func(Drained) bool) (dropped bool) {
	kept := slices.DeleteFunc(slices.Clone(m.drained), matches)
	if dropped = len(kept) < len(m.drained); dropped {
		m.saveDrained(kept)
	}
	return dropped
}

func (m *Monitor) loadDrained() {
	text, err := os.ReadFile(filepath.Join(m.StateDir, drainedFile))
	if err == nil {
		err = json.Unmarshal(text, &m.drained)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		m.try(err, "read the list of drained drives")
	}
	m.drained = slices.DeleteFunc(m.drained, func(d Drained) bool { return d.Pool != m.Pool.ID().String() })
}

func (m *Monitor) saveDrained(drained []Drained) {
	m.mu.Lock()
	m.drained = drained
	m.mu.Unlock()
	text, err := json.Marshal(drained)
	if err == nil {
		err = replaceFile(filepath.Join(m.StateDir, drainedFile), text)
	}
	m.try(err, "save the list of drained drives")
}

func replaceFile(path string, text []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(text)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
