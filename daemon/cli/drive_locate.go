package cli

import (
	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) driveLocateCommand() *cobra.Command {
	var locate api.Locate
	command := &cobra.Command{
		Use:               "locate DRIVE",
		Short:             "Turn on the light of a drive's slot",
		Example:           "  basalt drive locate /dev/sdc\n  basalt drive locate /dev/sdc --off",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completeMembers,
		RunE: func(command *cobra.Command, args []string) (err error) {
			if locate.Drive, err = member(args[0]); err != nil {
				return err
			}
			return a.callAndReport(command, api.RouteDriveLocate, locate)
		},
	}
	command.Flags().BoolVar(&locate.Off, "off", false, "turn it off")
	return withJSON(command)
}
