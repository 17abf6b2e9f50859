// Command basalt is the storage appliance: the daemon, and the commands that manage it.
package main

import (
	"os"

	"github.com/basaltstore/basalt/daemon/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
