package cli

import (
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// release is the version of a build that no tag names. The Makefile reads it from this line.
const release = "0.1.0"

// version is set by the Makefile through the linker, which can't set a constant.
var version string

func currentVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		return versionOfModule(info.Main.Version)
	}
	return release
}

// versionOfModule turns the module version that `go build` and `go install` record into Basalt's.
// With no tag in the history, Go records v0.0.0 and the commit; with no history, "(devel)".
func versionOfModule(module string) string {
	if commit, untagged := strings.CutPrefix(module, "v0.0.0-"); untagged {
		return release + "+" + strings.ReplaceAll(commit, "+", ".")
	}
	if tagged, ok := strings.CutPrefix(module, "v"); ok {
		return tagged
	}
	return release
}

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
			return report(command, build{currentVersion(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}, func(out io.Writer, b build) {
				fmt.Fprintf(out, "basalt %s (%s, %s)\n", b.Version, b.Go, b.Platform)
			})
		},
	})
}
