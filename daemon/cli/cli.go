// Package cli is the command line. Each command has a file, and a line in newRoot.
package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/crash"
	"github.com/basaltstore/basalt/daemon/server"
)

// The exit statuses.
const (
	exitFailed = 1
	exitUsage  = 2
)

// usageError is a mistake in the command line or the configuration.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// app holds the flags that every command has.
type app struct {
	configFile string
}

// Main runs a command and returns its exit status.
func Main(args []string) int {
	if err := crash.Prepare(); err != nil {
		fmt.Fprintln(os.Stderr, "basalt: warning:", err)
	}
	if isMountHelper(os.Args[0], args) {
		return runMountHelper(args)
	}
	root := newRoot()
	root.SetArgs(args)
	started := false
	walk(root, func(command *cobra.Command) {
		if run := command.RunE; run != nil {
			command.RunE = func(command *cobra.Command, args []string) error {
				started = true
				return run(command, args)
			}
		}
	})
	command, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "basalt:", printableLines(err.Error()))
	if errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0 {
		fmt.Fprintln(os.Stderr, "Run the command with sudo, or as the user that the daemon runs as.")
	}
	if !started {
		if !command.HasSubCommands() {
			fmt.Fprintln(os.Stderr, "Usage:", command.UseLine()) // cobra's error counts the arguments, and doesn't name them
		}
		fmt.Fprintf(os.Stderr, "Run `%s --help` for usage.\n", command.CommandPath())
		return exitUsage
	}
	if _, usage := errors.AsType[usageError](err); usage {
		return exitUsage
	}
	return exitFailed
}

func newRoot() *cobra.Command {
	a := new(app)
	root := &cobra.Command{
		Use:   "basalt",
		Short: "A storage appliance: raw drives, served as S3 and as a file system",
		Long: "Basalt makes one erasure-coded, compressed pool of raw drives, and serves the same\n" +
			"objects as S3 and as a POSIX mount.",
		Example: "  basalt serve     # with no configuration: a trial pool in ./basalt-data\n" +
			"  basalt status",
		Version:       currentVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().StringVar(&a.configFile, "config", "",
		"the configuration `FILE` (else $"+config.EnvironmentVariable+", ./"+config.LocalFile+", "+config.SystemFile+")")
	_ = root.MarkPersistentFlagFilename("config", "toml") // it fails only for an unknown flag
	root.AddCommand(
		a.serveCommand(),
		a.initCommand(),
		a.statusCommand(),
		a.reloadCommand(),
		a.checkCommand(),
		a.upgradeCommand(),
		a.scrubCommand(),
		a.respreadCommand(),
		a.benchCommand(),
		mountCommand(),
		group("client", "Admit, list and revoke the machines that mount", clientJoinCommand(), a.clientListCommand(), a.clientRevokeCommand()),
		group("config", "Work with the configuration file", a.configCheckCommand(), a.configApplyCommand(), a.configShowCommand()),
		group("grid", "Make a grid of several machines", a.gridInitCommand(), a.gridTokenCommand(), a.gridMoveHeadCommand(), a.gridRecoverCommand(), gridTrialCommand()),
		group("node", "List, add and remove the grid's nodes", a.nodeListCommand(), a.nodeJoinCommand(), a.nodeDrainCommand(), a.nodeRemoveCommand()),
		group("drive", "List and change the pool's drives",
			a.driveListCommand(),
			a.driveAddCommand(),
			a.driveReplaceCommand(),
			a.driveRemoveCommand(),
			a.driveLocateCommand(),
			a.driveOfflineCommand(),
			a.driveOnlineCommand(),
			a.driveFirmwareCommand(),
			driveIdentifyCommand(),
		),
		group("key", "Make access keys and master keys", keyNewCommand(), a.keyCreateCommand(), a.keyRotateCommand(), a.keyReplaceCommand()),
		group("policy", "Work with access policies", a.policyExplainCommand()),
		group("ilm", "Work with the rules that place and delete objects", a.ilmSimulateCommand()),
		group("audit", "Read the audit log", a.auditExplainCommand(), a.auditSumCommand()),
		versionCommand(),
		manCommand(),
	)
	root.InitDefaultCompletionCmd()
	for _, command := range root.Commands() {
		if command.HasSubCommands() {
			requireSubcommand(command)
		}
	}
	return root
}

// group makes a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{Use: name, Short: short}
	parent.AddCommand(commands...)
	return parent
}

// requireSubcommand makes a missing or misspelled one a mistake. Left to cobra, it would exit 0.
func requireSubcommand(parent *cobra.Command) {
	parent.Args, parent.SuggestionsMinimumDistance = cobra.ArbitraryArgs, 2
	parent.RunE = func(command *cobra.Command, args []string) error {
		if len(args) == 0 {
			return usagef("%s needs a command:\n\n%s", command.Name(), command.UsageString())
		}
		if near := command.SuggestionsFor(args[0]); len(near) > 0 {
			return usagef("unknown command %q; did you mean `%s %s`?", args[0], command.CommandPath(), near[0])
		}
		return usagef("unknown command %q; see `%s --help`", args[0], command.CommandPath())
	}
}

func walk(command *cobra.Command, visit func(*cobra.Command)) {
	visit(command)
	for _, child := range command.Commands() {
		walk(child, visit)
	}
}

// config finds and reads the configuration.
func (a *app) config() (*config.Config, error) { return a.configFor(server.IsSingle) }

// configFor is config for a command that knows better than the drives whether the machine is a single one.
func (a *app) configFor(single func(*config.Config) bool) (*config.Config, error) {
	file, err := config.Find(a.configFile)
	if err != nil {
		return nil, usageError{err}
	}
	loaded, err := config.LoadFor(file, single)
	if err != nil {
		return nil, usageError{err}
	}
	return loaded, nil
}

// client returns a client for the running daemon. It needs only state_dir, so a mistake elsewhere
// in the file, or a secret that this user can't read, doesn't keep an admin from the daemon.
func (a *app) client() (*api.Client, error) {
	file, err := config.Find(a.configFile)
	if err != nil {
		return nil, usageError{err}
	}
	stateDir, err := config.StateDir(file)
	if err != nil {
		return nil, usageError{err}
	}
	return api.NewClient(stateDir), nil
}

// call sends one request to the running daemon.
func call[Answer any](a *app, command *cobra.Command, route string, request any) (answer Answer, err error) {
	client, err := a.client()
	if err != nil {
		return answer, err
	}
	return api.Call[Answer](command.Context(), client, route, request)
}

// callAndReport calls a route that answers with a message, and prints it.
func (a *app) callAndReport(command *cobra.Command, route string, request any) error {
	done, err := call[api.Done](a, command, route, request)
	if err != nil {
		return err
	}
	return report(command, done, printDone)
}
