package cli

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
)

func (a *app) keyCreateCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "create",
		Short:   "Create the master key for a pool that has had none",
		Long:    "Creates the file that encryption.key_file names, as `basalt init` does for a new pool.",
		Example: "  basalt key create && systemctl restart basalt",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			c, err := a.configWithKeyFile()
			if err != nil {
				return err
			}
			advice, err := server.CreateMasterKey(c)
			if errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s exists; `basalt key rotate` changes the key in it", c.Encryption.KeyFile)
			} else if err == nil {
				row(command.OutOrStdout(), advice)
			}
			return err
		},
	}
}

func (a *app) keyRotateCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "rotate",
		Short:   "Change the master key of the running pool",
		Long:    "Puts a new key in encryption.key_file and wraps the data keys under it. No object is rewritten.",
		Example: "  basalt key rotate",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return a.callAndReport(command, api.RouteKeyRotate, nil)
		},
	})
}

func (a *app) keyReplaceCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "replace",
		Short: "Give a stopped pool a new master key, when its own is lost for good",
		Long: "Makes the key in encryption.key_file the pool's, and creates that file if it is missing. What was\n" +
			"encrypted under the lost key stays listed and can be deleted, but not read. Nothing is erased: if\n" +
			"the lost key is found, add its line to the end of the file and start the daemon again.",
		Example: "  systemctl stop basalt && basalt key replace && systemctl start basalt",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			c, err := a.configWithKeyFile()
			if err != nil {
				return err
			}
			stopped, err := hold(command, c)
			if err != nil {
				return err
			}
			defer stopped.Close() //nolint:errcheck // it only unlocks
			advice, err := stopped.ReplaceMasterKey(command.Context())
			showProgress("")
			if err == nil {
				row(command.OutOrStdout(), advice)
			}
			return err
		},
	}
}

func (a *app) configWithKeyFile() (*config.Config, error) {
	c, err := a.config()
	if err == nil && c.Encryption.KeyFile == "" {
		return nil, usagef("set encryption.key_file in %s first", c.File)
	}
	return c, err
}
