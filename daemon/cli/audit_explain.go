package cli

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/appliance/auth/audit"
)

const auditFilesHelp = "Files may be plain or gzipped, and - is standard input. With none it reads the configured audit.log."

func (a *app) auditExplainCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "explain [FILE...]",
		Short:   "Put each line of an audit log into words",
		Long:    auditFilesHelp + "\nWith --json, each line is an object of the event's codes.",
		Example: "  basalt audit explain\n  grep DENY audit.log | basalt audit explain -",
		RunE: func(command *cobra.Command, files []string) error {
			out := bufio.NewWriter(command.OutOrStdout())
			asJSON, _ := command.Flags().GetBool("json")
			err := a.readAudit(command, files, func(e audit.Entry) error {
				if asJSON {
					return json.NewEncoder(out).Encode(e)
				}
				_, err := fmt.Fprintln(out, e.Time().Format("2006-01-02T15:04:05.000Z"), printable(string(e.Type())+" "+e.Explain()))
				return err
			})
			return errors.Join(err, out.Flush())
		},
	})
}

func (a *app) readAudit(command *cobra.Command, files []string, visit func(audit.Entry) error) error {
	if len(files) == 0 {
		c, err := a.config()
		if err != nil {
			return err
		}
		if c.Audit.Dir == "" {
			return usagef("%s sets no audit.dir; name a file, or - for standard input", c.File)
		}
		files = []string{filepath.Join(string(c.Audit.Dir), audit.FileName)}
	}
	for _, name := range files {
		if err := readAuditFile(command, name, visit); err != nil {
			return err
		}
	}
	return nil
}

func readAuditFile(command *cobra.Command, name string, visit func(audit.Entry) error) error {
	log := command.InOrStdin()
	if name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return err
		}
		defer file.Close()
		log = file
	}
	events := 0
	skipped, err := audit.Read(log, func(e audit.Entry) error {
		events++
		return visit(e)
	})
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", name, err)
	case skipped > 0 && events == 0:
		return fmt.Errorf("%s has no line of an audit log", name)
	case skipped > 0:
		command.PrintErrf("basalt: %s: skipped %s without an event\n", printable(name), plural(skipped, "line"))
	}
	return nil
}
