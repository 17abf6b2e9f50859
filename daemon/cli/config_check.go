package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/server"
)

// configSummary shows how the file was understood.
type configSummary struct {
	File    string   `json:"file"`
	Drives  []string `json:"drives"`
	Parity  int      `json:"parity"`
	Mounts  []string `json:"mounts"`
	Tenants []string `json:"tenants"`
}

func (a *app) configCheckCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "check",
		Short:   "Check the configuration, and touch nothing",
		Long:    "Checks the file. If the drives hold a pool, it also refuses what that pool can't take, such as another parity.",
		Example: "  basalt config check --config /etc/basalt/basalt.toml",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			c, err := a.config()
			if err != nil {
				return err
			}
			drives, err := c.Drives()
			if err != nil {
				return usageError{err}
			}
			if len(c.Shortfalls) > 0 {
				return usageError{c.Shortfalls}
			}
			conflicts, unread := server.CompareWithPool(c, drives)
			if conflicts != nil {
				return usagef("%s doesn't fit the pool that is on its drives:\n%w", c.File, conflicts)
			}
			if unread != nil {
				row(command.ErrOrStderr(), "Warning: the file was not compared with all of the pool: "+unread.Error()+".")
			}
			if len(drives) <= c.Pool.Parity && c.Grid == nil {
				row(command.ErrOrStderr(), "Warning: "+tooFewDrives(c, drives).Error()+".")
			}
			summary := configSummary{c.File, []string{}, c.Pool.Parity, []string{}, []string{}}
			for _, drive := range drives {
				summary.Drives = append(summary.Drives, drive.Path)
			}
			for _, mount := range c.Mounts {
				summary.Mounts = append(summary.Mounts, string(mount.Path))
			}
			for _, tenant := range c.Tenants {
				summary.Tenants = append(summary.Tenants, tenant.Name)
			}
			return report(command, summary, func(out io.Writer, s configSummary) {
				row(out, fmt.Sprintf("%s is valid: %s with parity %d, %s, %s.", s.File,
					plural(len(s.Drives), "drive"), s.Parity, plural(len(s.Tenants), "tenant"), plural(len(s.Mounts), "mount")))
			})
		},
	})
}
