package cli

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/basaltstore/basalt/daemon/config"
)

const manEnd = `.SH SIGNALS
SIGTERM and SIGINT make the daemon finish its requests, unmount and exit 0. SIGHUP reloads.
.SH EXIT STATUS
0 for success, 1 for a failure or damage found, 2 for wrong usage or configuration.
.SH FILES
.TP
.I ` + config.SystemFile + `
The configuration.
.TP
.I /usr/share/doc/basalt/
The manual, a sample configuration and alert rules for Prometheus.
`

// manCommand makes the man page from the help, so that the two can't disagree.
func manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man", Short: "Print the man page", Hidden: true, Args: cobra.NoArgs,
		Run: func(command *cobra.Command, _ []string) {
			out, root := command.OutOrStdout(), command.Root()
			fmt.Fprintf(out, ".TH BASALT 8 \"\" \"basalt %s\"\n.SH NAME\nbasalt \\- %s\n", roff(currentVersion()), roff(root.Short))
			fmt.Fprintf(out, ".SH SYNOPSIS\n.B basalt\n.I command\n[flags]\n.SH DESCRIPTION\n%s\n.SH OPTIONS\n", roff(root.Long))
			manFlags(out, root.PersistentFlags())
			fmt.Fprintln(out, ".SH COMMANDS")
			walk(root, func(c *cobra.Command) {
				if c.Hidden || c.HasSubCommands() || !c.IsAvailableCommand() {
					return
				}
				fmt.Fprintf(out, ".SS %s\n%s\n", roff(c.UseLine()), roff(cmp.Or(c.Long, c.Short+".")))
				manFlags(out, c.LocalNonPersistentFlags())
				if c.Example != "" {
					fmt.Fprintf(out, ".PP\n.EX\n%s\n.EE\n", roff(c.Example))
				}
			})
			fmt.Fprint(out, manEnd)
		},
	}
}

func manFlags(out io.Writer, flags *pflag.FlagSet) {
	flags.VisitAll(func(flag *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(flag)
		fmt.Fprintf(out, ".TP\n.B %s\n%s\n", roff(strings.TrimSpace("--"+flag.Name+" "+value)), roff(usage))
	})
}

func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "\n", "\n\\&").Replace(text)
}
