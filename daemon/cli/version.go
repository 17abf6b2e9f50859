package cli

import (
	"fmt"
	"io"
	"runtime"

	"github.com/spf13/cobra"
)

// version is set by the linker, which can't set a constant.
var version = "devel"

type build struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func versionCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  basalt version --json",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return report(command, build{version, runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}, func(out io.Writer, b build) {
				fmt.Fprintf(out, "basalt %s (%s, %s)\n", b.Version, b.Go, b.Platform)
			})
		},
	})
}
