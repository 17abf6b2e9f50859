package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
	"github.com/basaltstore/basalt/grid/setup"
)

type initFlags struct{ force, dryRun bool }

// plannedDrive is what init finds at a path.
type plannedDrive struct {
	Path      string `json:"path"`
	Class     string `json:"class"`
	SizeBytes int64  `json:"size_bytes"`
	Create    bool   `json:"create"`
	Blank     bool   `json:"blank"`
	Holds     string `json:"holds,omitempty"`
}

type initReport struct {
	Drives      []plannedDrive `json:"drives"`
	Parity      int            `json:"parity"`
	PoolID      string         `json:"pool_id,omitempty"` // absent after a dry run
	UsableBytes int64          `json:"usable_bytes,omitempty"`
}

func (a *app) initCommand() *cobra.Command {
	var flags initFlags
	command := &cobra.Command{
		Use:   "init",
		Short: "Make a new pool of the configured drives",
		Long: "Formats the drives, and creates image files and the master key if they don't exist. It touches\n" +
			"nothing if any drive holds data of any kind, unless --force is given.",
		Example: "  basalt init --dry-run\n  basalt init",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.initPool(command, flags) },
	}
	command.Flags().BoolVar(&flags.force, "force", false, "erase what the drives hold")
	command.Flags().BoolVar(&flags.dryRun, "dry-run", false, "show what would be erased, and stop")
	return withJSON(command)
}

func (a *app) initPool(command *cobra.Command, flags initFlags) error {
	c, err := a.configFor(func(c *config.Config) bool { return setup.CheckNoNode(c.GridFolder()) == nil })
	if err != nil {
		return err
	}
	if c.Grid != nil {
		return usagef("this machine is the node %s of a grid, and its drives are that grid's", c.Grid.Node)
	}
	drives, err := c.Drives()
	if err != nil {
		return usageError{err}
	}
	if len(drives) <= c.Pool.Parity {
		return tooFewDrives(c, drives)
	}
	stopped, err := hold(command, c)
	if err != nil {
		return err
	}
	defer stopped.Close() //nolint:errcheck // it only unlocks
	result := initReport{Parity: c.Pool.Parity}
	if result.Drives, err = plan(c, drives); err != nil {
		return err
	}
	if flags.dryRun {
		return report(command, result, printInit)
	}
	if occupied := occupied(result.Drives); occupied != "" && !flags.force {
		return fmt.Errorf("nothing was changed, because:\n%s\nIf all of that may be erased, run `basalt init --force`", occupied)
	}
	made, err := stopped.Format(command.Context(), drives, flags.force)
	if err == nil {
		result.PoolID, result.UsableBytes = made.PoolID, made.UsableBytes
		err = report(command, result, printInit)
		if c.ClientPort != nil {
			row(command.ErrOrStderr(), "This is a single machine's pool, and [grid] only lets other machines mount it. `basalt grid init` makes it a grid's.")
		}
	}
	if made.KeyAdvice != "" {
		row(command.ErrOrStderr(), made.KeyAdvice)
	}
	return err
}

func tooFewDrives(c *config.Config, drives []config.Drive) error {
	return usagef("pool.drives matches %s, and parity %d needs at least %d", plural(len(drives), "drive"), c.Pool.Parity, c.Pool.Parity+1)
}

// plan inspects the drives side by side, since a blank hard drive takes seconds.
func plan(c *config.Config, drives []config.Drive) ([]plannedDrive, error) {
	const atOnce = 16
	planned, failures := make([]plannedDrive, len(drives)), make([]error, len(drives))
	turns := make(chan struct{}, atOnce)
	var inspections sync.WaitGroup
	for i, drive := range drives {
		turns <- struct{}{}
		inspections.Go(func() {
			defer func() { <-turns }()
			contents, err := server.Inspect(drive.Path)
			found := plannedDrive{Path: drive.Path, Class: drive.Class, SizeBytes: contents.Size, Blank: contents.Blank, Holds: contents.Holds}
			if errors.Is(err, fs.ErrNotExist) && !strings.HasPrefix(drive.Path, "/dev/") {
				found.Create, found.SizeBytes, err = true, int64(c.Pool.ImageSize), nil
			}
			planned[i], failures[i] = found, err
		})
	}
	inspections.Wait()
	return planned, errors.Join(failures...)
}

func occupied(drives []plannedDrive) string {
	var lines []string
	for _, drive := range drives {
		if drive.Holds != "" {
			lines = append(lines, "  "+drive.Path+" holds "+drive.Holds)
		}
	}
	return strings.Join(lines, "\n")
}

// printPlan lists the drives, and returns their size.
func printPlan(out io.Writer, drives []plannedDrive) (raw int64) {
	row(out, "PATH", "CLASS", "SIZE", "ERASES")
	for _, drive := range drives {
		erases := drive.Holds
		if drive.Create {
			erases = "nothing: a new image file"
		} else if drive.Blank {
			erases = "nothing: it is blank"
		} else if erases == "" {
			erases = "nothing: a pool that was never finished"
		}
		row(out, drive.Path, drive.Class, size(drive.SizeBytes), erases)
		raw += drive.SizeBytes
	}
	return raw
}

func printInit(out io.Writer, r initReport) {
	raw := printPlan(out, r.Drives)
	summary := fmt.Sprintf("%s, %s raw, of which any %d may fail", plural(len(r.Drives), "drive"), size(raw), r.Parity)
	if r.PoolID == "" {
		fmt.Fprintf(out, "\nNothing was changed. The pool would have %s.\n", summary)
	} else {
		fmt.Fprintf(out, "\nCreated a pool of %s. It holds about %s of objects.\n", summary, size(r.UsableBytes))
	}
}
