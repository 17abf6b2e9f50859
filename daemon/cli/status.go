package cli

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) statusCommand() *cobra.Command {
	var wait bool
	command := withJSON(&cobra.Command{
		Use:     "status",
		Short:   "Show health, capacity, drives and jobs, and what to do next",
		Long:    "Shows the state of the running daemon. It exits 0 whenever it could report, whatever the health.",
		Example: "  basalt status\n  basalt status --json | jq -r .health",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			status, err := call[api.Status](a, command, api.RouteStatus, nil)
			if wait {
				status, err = a.awaitHealth(command)
			}
			if err != nil {
				return err
			}
			return report(command, status, printStatus)
		},
	})
	command.Flags().BoolVar(&wait, "wait", false, "wait until health is ok")
	return command
}

func printStatus(out io.Writer, s api.Status) {
	row(out, "Health", strings.TrimSuffix(string(s.Health)+": "+s.Reason, ": "))
	if s.Grid != nil {
		printGrid(out, s)
	}
	if s.Health != api.HealthUnavailable { // only the head knows the pool
		printPool(out, s)
	}
	row(out, "S3", cmp.Or(strings.Join(s.S3, ", "), "off"))
	for _, mount := range s.Mounts {
		if mount.Paused {
			row(out, "Mount", mount.Path+" waits for the head")
		} else if mount.Mounted {
			row(out, "Mount", mount.Path)
		} else {
			row(out, "Mount", mount.Path+" is down: "+mount.Error)
		}
	}
	if scrub := s.LastScrub; scrub != nil {
		row(out, "Scrubbed", fmt.Sprintf("%s: %d repaired, %d beyond repair",
			scrub.Finished.Local().Format(time.DateTime), scrub.Repaired, scrub.Lost))
	}
	for _, job := range s.Jobs {
		row(out, "Job", describeJob(job))
	}
	for _, endpoint := range s.Endpoints {
		row(out, "Endpoint", strings.TrimSuffix(fmt.Sprintf("%s: %d waiting; %s", endpoint.URN, endpoint.Backlog, endpoint.LastError), "; "))
	}
	printConcerns(out, s)
	row(out, "Daemon", fmt.Sprintf("%s, up %v", s.Version, time.Since(s.Started).Round(time.Second)))
	if s.Grid != nil {
		fmt.Fprintln(out)
		printNodes(out, s.Grid.Nodes)
	}
	if len(s.Clients) > 0 {
		fmt.Fprintln(out)
		printClients(out, s.Clients)
	}
	if len(s.Drives) > 0 {
		fmt.Fprintln(out)
		printDrives(out, s.Drives)
	}
	fmt.Fprintf(out, "\nNext: %s\n", printable(s.Next))
}

func printPool(out io.Writer, s api.Status) {
	row(out, "Pool", fmt.Sprintf("%s, parity %d, %s I/O", plural(len(s.Drives), "drive"), s.Parity, s.IO))
	if s.TargetParity > s.Parity {
		row(out, "Parity", fmt.Sprintf("being raised to %d; until then count on %d", s.TargetParity, s.Parity))
	}
	if s.UnsafeBytes > 0 {
		row(out, "Not yet safe", size(s.UnsafeBytes)+" raw")
	}
	row(out, "Space", fmt.Sprintf("%d%% full, with room for about %s more; raw: %s used, %s reserved, %s free",
		int(100*s.FullRatio), size(s.UsableBytes), size(s.UsedBytes), size(s.ReservedBytes), size(s.FreeBytes)))
	for _, class := range s.Classes {
		if len(s.Classes) > 1 {
			row(out, "Class", fmt.Sprintf("%s: %d%% full, with room for about %s more", class.Name, int(100*class.FullRatio), size(class.UsableBytes)))
		}
	}
	stored := plural(s.Objects, "object") + ", " + size(s.ObjectBytes)
	if s.CompressionRatio > 0 {
		stored += fmt.Sprintf(", compressed %.2f:1", s.CompressionRatio)
	}
	row(out, "Stored", stored)
}

// printConcerns lists all the troubles that no other row shows, since Next names only the most urgent.
func printConcerns(out io.Writer, s api.Status) {
	for _, q := range s.Quotas {
		if q.Ratio() > api.NearlyFull {
			row(out, "Quota", fmt.Sprintf("%s: %s of %s", q.Subject(), percent(q.UsedBytes, q.LimitBytes), size(q.LimitBytes)))
		}
	}
	for _, short := range s.Shortages {
		row(out, "Shortage", fmt.Sprintf("%s: %d of %s, without %s", short.Class, short.Drives, plural(short.Expected, "drive"), short.Path))
	}
	for _, spare := range s.UnfitSpares {
		row(out, "Spare", spare.Path+" won't be used: "+spare.Reason)
	}
	for _, name := range s.Damaged {
		row(out, "Damaged", name)
	}
	for _, problem := range s.Problems {
		row(out, "Problem", problem)
	}
}

func describeJob(job api.Job) string {
	text := fmt.Sprintf("%s: %s, %s left", job.Kind, percent(job.DoneBytes, job.TotalBytes), size(max(0, job.TotalBytes-job.DoneBytes)))
	if job.Paused {
		text += ", paused"
	}
	if job.Error != "" {
		text += ", held up: " + job.Error
	}
	return text
}
