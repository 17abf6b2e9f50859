package appliance

import (
	"fmt"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
)

// KeyFileError says that a core could not be opened with its file of master keys.
type KeyFileError struct {
	File string
	// Unread means that the file is missing or can't be read. Otherwise its keys don't open the pool.
	Unread bool
	Err    error
}

func (e *KeyFileError) Error() string { return fmt.Sprintf("the master keys in %s: %v", e.File, e.Err) }
func (e *KeyFileError) Unwrap() error { return e.Err }

// useMasterKeys refuses to go on without the keys that are configured. It never makes a new file:
// that would pass for the lost one.
func (c *Core) useMasterKeys() error {
	file := c.config.KeyFile
	if file == "" {
		return nil
	}
	keys, err := keyring.Load(file)
	if err != nil {
		return &KeyFileError{File: file, Unread: true, Err: err}
	}
	switch err := c.parts.Content.UseMasterKeys(keys); {
	case err == nil:
	case c.parts.Content.HasMasterKey():
		c.config.Log.Warn("the master key's rotation is unfinished; run `basalt key rotate` when the pool can be written", "error", err)
	default:
		return &KeyFileError{File: file, Err: err}
	}
	return nil
}

// CheckKeyFile returns why the pool would not open with another file of master keys, or nil.
func (c *Core) CheckKeyFile(file string) error {
	keys, err := keyring.Load(file)
	if err != nil {
		return err
	}
	return c.parts.Content.CheckMasterKeys(keys)
}

// RotateMasterKey puts a new key in the file, and returns its name. It drops the old key
// last, so that the file opens the pool after a crash at any step.
func (c *Core) RotateMasterKey() (name string, err error) {
	file := c.config.KeyFile
	if file == "" {
		return "", fault.New(fault.InvalidRequest, "there is no master key: encryption.key_file is not set")
	}
	if err := c.parts.Journal.Writable(); err != nil {
		return "", err
	}
	c.changing.Lock()
	defer c.changing.Unlock()
	keys, err := keyring.Rotate(file)
	if err != nil {
		return "", err
	}
	if err := c.parts.Content.UseMasterKeys(keys); err != nil {
		return "", err
	}
	_, err = keyring.Retire(file)
	return fmt.Sprint(keys[0]), err
}
