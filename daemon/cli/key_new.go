package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/daemon/config"
)

type newKey struct {
	AccessKey string    `json:"access_key"`
	SecretKey string    `json:"secret_key"`
	Expires   time.Time `json:"expires,omitzero"`
}

func keyNewCommand() *cobra.Command {
	var lifetime string
	command := withJSON(&cobra.Command{
		Use:   "new",
		Short: "Print a fresh pair of keys as TOML",
		Long: "Changes nothing. Put the lines under a [[tenant.key]] or a [[tenant.user.key]] in the\n" +
			"configuration, and reload.",
		Example: "  basalt key new --expires-in 90d",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			pair := identity.NewKey()
			key := newKey{AccessKey: pair.Access, SecretKey: pair.Secret}
			if lifetime != "" {
				var d config.Duration
				if err := d.UnmarshalText([]byte(lifetime)); err != nil {
					return usagef("--expires-in: %w", err)
				}
				key.Expires = time.Now().Add(time.Duration(d)).UTC().Truncate(time.Second)
			}
			return report(command, key, func(out io.Writer, key newKey) {
				fmt.Fprintf(out, "access_key = %q\nsecret_key = %q\n", key.AccessKey, key.SecretKey)
				if !key.Expires.IsZero() {
					fmt.Fprintf(out, "expires = %s\n", key.Expires.Format(time.RFC3339))
				}
			})
		},
	})
	command.Flags().StringVar(&lifetime, "expires-in", "", "add an expiry after this `DURATION`, such as 90d")
	return command
}
