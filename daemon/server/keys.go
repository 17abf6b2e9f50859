package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/daemon/config"
)

const lostKeyAdvice = "Restore the file from its backup. If the key is lost for good, see `basalt key replace --help`"

func explainMasterKeys(failure *appliance.KeyFileError) error {
	switch {
	case failure.Unread:
		return fmt.Errorf("encryption.key_file: %w\nIf this pool has never had one, `basalt key create` makes it.\n%s", failure.Err, lostKeyAdvice)
	case errors.Is(failure.Err, fault.KeyUnavailable):
		return fmt.Errorf("encryption.key_file %s: %w\n%s", failure.File, failure.Err, lostKeyAdvice)
	}
	return fmt.Errorf("encryption.key_file %s: %w", failure.File, failure.Err)
}

// CreateMasterKey makes the configured key file. If that exists, the error matches fs.ErrExist.
func CreateMasterKey(c *config.Config) (advice string, err error) {
	_, err = keyring.Create(string(c.Encryption.KeyFile))
	return fmt.Sprintf("Created the master key %s. Back it up now: without it, encrypted objects are lost.", c.Encryption.KeyFile), err
}

// ensureMasterKey makes the key file if one is configured and missing, and then has advice.
func ensureMasterKey(c *config.Config) (advice string, err error) {
	if c.Encryption.KeyFile == "" {
		return "", nil
	}
	if advice, err = CreateMasterKey(c); errors.Is(err, fs.ErrExist) {
		return "", nil
	} else if err != nil {
		return "", fmt.Errorf("encryption.key_file: %w", err)
	}
	return advice, nil
}

// ReplaceMasterKey lets a pool whose master key is lost encrypt again, under the configured
// key file, which it creates if need be.
func (s *Stopped) ReplaceMasterKey(ctx context.Context) (advice string, err error) {
	file := string(s.config.Encryption.KeyFile)
	err = s.with(func(storage appliance.Storage) error {
		done, err := appliance.ReplaceMasterKey(ctx, storage, file)
		advice = fmt.Sprintf("The master key is now %s. Back up %s.", done.Key, file)
		if done.Lost {
			advice += " What was encrypted under the lost key can't be read: restore or delete it."
		} else if !done.Created {
			advice = fmt.Sprintf("Nothing was changed: %s opens this pool.", file)
		}
		return err
	})
	return advice, err
}
