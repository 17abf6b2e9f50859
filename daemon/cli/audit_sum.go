package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/daemon/config"
)

func (a *app) auditSumCommand() *cobra.Command {
	var sum audit.Sum
	var by []string
	command := withJSON(&cobra.Command{
		Use:     "sum [FILE...]",
		Short:   "Count the events of an audit log, with their times or sizes",
		Long:    auditFilesHelp + "\nWith --json, times are microseconds and sizes bytes.",
		Example: "  basalt audit sum --by bucket,result\n  basalt audit sum --by 1h --size --top 3 audit/*.txt.gz",
		RunE: func(command *cobra.Command, files []string) error {
			if sum.Largest < 0 || sum.Largest > audit.MaxLargest {
				return usagef("--top goes from 0 to %d", audit.MaxLargest)
			}
			if err := groupBy(&sum, by); err != nil {
				return err
			}
			if err := a.readAudit(command, files, sum.Add); err != nil {
				return err
			}
			return report(command, sum.Groups(), func(out io.Writer, groups []audit.Group) { printSum(out, groups, sum.Sizes) })
		},
	})
	flags := command.Flags()
	flags.BoolVar(&sum.Sizes, "size", false, "measure sizes in place of times")
	flags.StringSliceVar(&by, "by", nil, "also group by a `LIST` of: bucket, target (object or bucket), result, a period such as 1h")
	flags.IntVar(&sum.Largest, "top", 0, "show each group's `N` slowest or largest events")
	return command
}

func groupBy(sum *audit.Sum, words []string) error {
	switches := map[string]*bool{"bucket": &sum.ByBucket, "target": &sum.ByTarget, "result": &sum.ByResult}
	for _, word := range words {
		var period config.Duration
		switch {
		case switches[word] != nil:
			*switches[word] = true
		case period.UnmarshalText([]byte(word)) == nil && time.Duration(period) >= time.Second:
			sum.Period = time.Duration(period)
		default:
			return usagef("--by takes bucket, target, result or a period of 1s or more, not %q", word)
		}
	}
	return nil
}

func printSum(out io.Writer, groups []audit.Group, sizes bool) {
	show := func(n uint64) string { return (time.Duration(n) * time.Microsecond).String() }
	if sizes {
		show = func(n uint64) string { return size(int64(n)) }
	}
	row(out, "GROUP", "COUNT", "MIN", "MEAN", "MAX")
	for _, g := range groups {
		if g.Measured == 0 {
			row(out, g.Name, g.Count, "-", "-", "-")
		} else {
			row(out, g.Name, g.Count, show(g.Min), show(uint64(g.Mean+0.5)), show(g.Max))
		}
	}
	for _, g := range groups {
		if len(g.Largest) > 0 {
			fmt.Fprintf(out, "\n%s:\n", printable(g.Name))
		}
		for _, e := range g.Largest {
			row(out, "  "+e.Time().Format(time.RFC3339), e.Explain())
		}
	}
}
