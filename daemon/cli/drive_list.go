package cli

import (
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/device"
)

func (a *app) driveListCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "list",
		Short:   "List the pool's drives, missing ones too",
		Example: "  basalt drive list --json",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			status, err := call[api.Status](a, command, api.RouteStatus, nil)
			if err != nil {
				return err
			}
			return report(command, status.Drives, printDrives)
		},
	})
}

func printDrives(out io.Writer, drives []api.Drive) {
	row(out, "ID", "PATH", "CLASS", "STATE", "SIZE", "USED", "ERRORS", "NOTES")
	for _, d := range drives {
		row(out, d.ShortID(), d.Path, d.Class, d.State, size(d.SizeBytes), percent(d.UsedBytes, d.SizeBytes), d.Errors, driveNotes(d))
	}
}

func driveNotes(drive api.Drive) string {
	var notes []string
	note := func(when bool, text string) {
		if when {
			notes = append(notes, text)
		}
	}
	note(drive.Reason != "", drive.Reason)
	if drive.Slow != nil {
		note(true, "slow: "+drive.Slow.String())
	}
	if h := drive.Hardware; h != nil {
		note(h.Health == "failing", "predicts its failure: "+h.Reason)
		note(h.Warning != "", "warning: "+h.Warning)
		note(h.Model != "", strings.TrimSpace(h.Model+" "+h.Serial))
		if h.Celsius != nil {
			note(true, fmt.Sprintf("%d °C", *h.Celsius))
		}
		note(h.Slot != "", "slot "+h.Slot)
		note(h.Locating, "light on")
	}
	if len(notes) == 0 {
		return "-"
	}
	return strings.Join(notes, "; ")
}

// completeMembers offers the members' paths for a first argument, and files after it.
func (a *app) completeMembers(command *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	status, err := call[api.Status](a, command, api.RouteStatus, nil)
	if len(args) > 0 || err != nil {
		return nil, cobra.ShellCompDirectiveDefault
	}
	var paths []string
	for _, drive := range status.Drives {
		paths = append(paths, cobra.CompletionWithDesc(drive.Path, drive.State))
	}
	return paths, cobra.ShellCompDirectiveNoFileComp
}

var idPattern = regexp.MustCompile(`^[0-9a-f]{8}[0-9a-f-]*$`)

// member prepares a path or an id for the daemon, whose working folder isn't ours.
func member(argument string) (string, error) {
	if idPattern.MatchString(argument) {
		return argument, nil
	}
	return drivePath(argument)
}

// drivePath makes a path absolute, unless it is NODE:/PATH, which names a drive of a grid's node.
func drivePath(argument string) (string, error) {
	if node, path := device.SplitNode(argument); node != "" && filepath.IsAbs(path) {
		return argument, nil
	}
	return filepath.Abs(argument)
}
