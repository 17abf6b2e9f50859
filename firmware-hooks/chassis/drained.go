package chassis

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// drainedFile is in the state directory. It is only a reminder: the pool is whole without it.
const drainedFile = "drained.json"

func (c *Chassis) loadDrained() {
	text, err := os.ReadFile(filepath.Join(c.config.StateDir, drainedFile))
	if err == nil {
		err = json.Unmarshal(text, &c.drained)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.config.Log.Warn("could not read the list of drained drives", "error", err)
	}
}

func (c *Chassis) saveDrained(drained []Drained) error {
	c.saving.Lock()
	defer c.saving.Unlock()
	c.mu.Lock()
	c.drained = drained
	c.mu.Unlock()
	text, err := json.Marshal(drained)
	if err != nil {
		return err
	}
	return replaceFile(filepath.Join(c.config.StateDir, drainedFile), text)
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
