package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

const lostKeyAdvice = "Restore the file from its backup. If the key is lost for good, see `basalt key replace --help`"

// useMasterKeys refuses to start without the keys that are configured. It never makes a new file:
// that would pass for the lost one.
func (d *daemon) useMasterKeys(context.Context) error {
	admin.Report(d.api, api.RouteKeyRotate, d.rotateMasterKey)
	d.core.Protection.SetAlwaysEncrypt(d.Config.Encryption.Always)
	file := string(d.Config.Encryption.KeyFile)
	if file == "" {
		return nil
	}
	keys, err := keyring.Load(file)
	if err != nil {
		return fmt.Errorf("encryption.key_file: %w\nIf this pool has never had one, `basalt key create` makes it.\n%s", err, lostKeyAdvice)
	}
	switch err := d.core.Content.UseMasterKeys(keys); {
	case err == nil:
	case d.core.Content.HasMasterKey():
		d.log.Warn("the master key's rotation is unfinished; run `basalt key rotate` when the pool can be written", "error", err)
	case errors.Is(err, fault.KeyUnavailable):
		return fmt.Errorf("encryption.key_file %s: %w\n%s", file, err, lostKeyAdvice)
	default:
		return fmt.Errorf("encryption.key_file %s: %w", file, err)
	}
	return nil
}

// rotateMasterKey drops the old key last, so that the file opens the pool after a crash at any step.
func (d *daemon) rotateMasterKey(context.Context) (api.Done, error) {
	file := string(d.Config.Encryption.KeyFile)
	if file == "" {
		return api.Done{}, fault.New(fault.InvalidRequest, "there is no master key: encryption.key_file is not set")
	}
	if err := errors.Join(d.writable(), d.core.Journal.Writable()); err != nil {
		return api.Done{}, explainRefusal(err)
	}
	d.reloading.Lock()
	defer d.reloading.Unlock()
	keys, err := keyring.Rotate(file)
	if err == nil {
		err = d.core.Content.UseMasterKeys(keys)
	}
	if err == nil {
		_, err = keyring.Retire(file)
	}
	if err != nil {
		return api.Done{}, err
	}
	d.log.Info("rotated the master key", "key", keys[0])
	return api.Done{Message: fmt.Sprintf("The master key is now %v. Back up %s again: earlier copies no longer open this pool.", keys[0], file)}, nil
}

// CreateMasterKey makes the configured key file. If that exists, the error matches fs.ErrExist.
func CreateMasterKey(c *config.Config) (advice string, err error) {
	_, err = keyring.Create(string(c.Encryption.KeyFile))
	return fmt.Sprintf("Created the master key %s. Back it up now: without it, encrypted objects are lost.", c.Encryption.KeyFile), err
}

// ReplaceMasterKey lets a pool whose master key is lost encrypt again, under the configured
// key file, which it creates if need be.
func (s *Stopped) ReplaceMasterKey(ctx context.Context) (advice string, err error) {
	file := string(s.config.Encryption.KeyFile)
	err = s.with(ctx, readWrite, func(core *appliance.Core) error {
		keys, err := keyring.Load(file)
		created := errors.Is(err, fs.ErrNotExist)
		if created {
			keys, err = keyring.Create(file)
		}
		if err != nil {
			return err
		}
		needed, err := core.Content.ReplaceMasterKey(keys)
		advice = fmt.Sprintf("The master key is now %v. Back up %s.", keys[0], file)
		if needed {
			advice += " What was encrypted under the lost key can't be read: restore or delete it."
		} else if !created {
			advice = fmt.Sprintf("Nothing was changed: %s opens this pool.", file)
		}
		return err
	})
	return advice, err
}
