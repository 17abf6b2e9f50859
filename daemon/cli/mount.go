package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/remote"
	"github.com/basaltstore/basalt/firmware-hooks/systemd"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/mount/admission"
)

const defaultClientDir = "/var/lib/basalt-client"

// clientFlags say who a machine that mounts is.
type clientFlags struct{ stateDir, name, tokenFile string }

func (f *clientFlags) addTo(command *cobra.Command) {
	command.Flags().StringVar(&f.stateDir, "state-dir", defaultClientDir, "the `DIR` that keeps this machine's key")
	command.Flags().StringVar(&f.name, "name", "", "the `NAME` to be admitted under (else the host's, made unique)")
	command.Flags().StringVar(&f.tokenFile, "token-file", "", "the `FILE` that holds the token")
}

// open has the machine admitted, if its token is a new one. The token's file is needed only for that.
func (f *clientFlags) open(ctx context.Context, token string, log *slog.Logger, waiting func(error)) (*admission.Client, error) {
	if err := admission.CheckName(f.name); f.name != "" && err != nil {
		return nil, usageError{err}
	}
	if f.stateDir == "" {
		return nil, usagef("--state-dir is empty")
	}
	var unread error
	if f.tokenFile != "" {
		if token != "" {
			return nil, usagef("give a token or --token-file, and not both")
		}
		if token, unread = readToken(f.tokenFile); unread != nil && !errors.Is(unread, fs.ErrNotExist) {
			return nil, unread
		}
	}
	client, err := admission.Open(ctx, admission.Config{StateDir: f.stateDir, Token: token, Name: f.name, Waiting: waiting, Log: log})
	if errors.Is(err, join.ErrMalformed) || errors.Is(err, admission.ErrNotAdmitted) {
		return nil, usageError{errors.Join(unread, err)}
	}
	return client, err
}

func readToken(path string) (string, error) {
	const longest = 4 << 10
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, longest))
	return strings.TrimSpace(string(text)), err
}

func clientJoinCommand() *cobra.Command {
	var flags clientFlags
	command := &cobra.Command{
		Use:     "join [TOKEN]",
		Short:   "Have this machine admitted, without mounting",
		Long:    "Spends a token from `basalt grid token --mount TENANT`. After that, `basalt mount` and /etc/fstab need none.",
		Example: "  basalt client join basaltmount1_…\n  basalt client join --token-file token --name laptop",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx, giveUp := context.WithCancel(command.Context())
			defer giveUp()
			client, err := flags.open(ctx, strings.Join(args, ""), slog.New(slog.DiscardHandler), func(error) { giveUp() })
			if err != nil {
				return err
			}
			row(command.OutOrStdout(), fmt.Sprintf("This machine is the client %s. Mount with `basalt mount FOLDER --state-dir %s`.", client.Name(), shellWord(flags.stateDir)))
			return nil
		},
	}
	flags.addTo(command)
	return command
}

// modeFlag is a config.Mode on the command line.
type modeFlag struct{ *config.Mode }

func (m modeFlag) String() string { return fmt.Sprintf("%#o", uint32(*m.Mode)) }
func (m modeFlag) Type() string   { return "MODE" }

func (m modeFlag) Set(text string) error {
	bits, err := strconv.ParseUint(text, 8, 12)
	if err != nil || bits == 0 {
		return errors.New("it is not a mode like 0644")
	}
	*m.Mode = config.Mode(bits)
	return nil
}

type mountFlags struct {
	clientFlags
	settings config.Mount
	// helped says that the mount's helper has started the process, and waits for it.
	helped bool
}

func mountCommand() *cobra.Command {
	flags := mountFlags{settings: config.Mount{FileMode: 0o644, DirMode: 0o755}}
	command := &cobra.Command{
		Use:   "mount [TOKEN] FOLDER",
		Short: "Mount a tenant's buckets from another machine",
		Long: "Mounts from a grid, or from a single appliance that has [grid], and stays in the foreground. It needs no configuration\n" +
			"file. The token is one from `basalt grid token --mount TENANT`, and is needed only the first time. It waits for a\n" +
			"grid that is down. SIGTERM or umount ends it, and it exits 0.",
		Example: "  basalt mount basaltmount1_… /mnt/basalt\n  basalt mount /mnt/photos --bucket photos --read-only",
		Args:    cobra.RangeArgs(1, 2),
		RunE:    func(command *cobra.Command, args []string) error { return flags.run(command.Context(), args) },
	}
	flags.addTo(command)
	set, s := command.Flags(), &flags.settings
	set.StringVar(&s.Bucket, "bucket", "", "show only the bucket of this `NAME`")
	set.BoolVar(&s.ReadOnly, "read-only", false, "refuse every change")
	set.BoolVar(&s.AllowOther, "allow-other", false, "let other users in")
	s.UID = set.Uint32("uid", 0, "the `ID` of the user that owns what came through S3 (else this one's)")
	s.GID = set.Uint32("gid", 0, "the `ID` of its group (else this user's)")
	*s.UID, *s.GID = uint32(os.Geteuid()), uint32(os.Getegid())
	set.Var(modeFlag{&s.FileMode}, "file-mode", "the permissions of files that came through S3")
	set.Var(modeFlag{&s.DirMode}, "dir-mode", "the permissions of directories that came through S3")
	set.BoolVar(&flags.helped, helpedFlag, false, "once mounted, tell the helper and log to a file")
	_ = set.MarkHidden(helpedFlag) // it fails only for an unknown flag
	return command
}

// check makes the paths absolute.
func (f *mountFlags) check(folder string) error {
	if _, err := join.ParseMountToken(folder); err == nil || folder == "" {
		return usagef("name the folder to mount at, after the token")
	}
	if err := appliance.CheckBucketName(f.settings.Bucket); f.settings.Bucket != "" && err != nil {
		return usagef("--bucket: %w", err)
	}
	path, err := filepath.Abs(folder)
	if err != nil {
		return err
	}
	f.settings.Path = config.Path(path)
	stateDir, err := filepath.Abs(f.stateDir)
	if err == nil && (&config.Config{Mounts: []config.Mount{f.settings}}).UnderMount(stateDir) {
		return usagef("the state directory %s is under the mount, which the client can't use itself", stateDir)
	}
	return err
}

func (f *mountFlags) run(ctx context.Context, args []string) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	defer stop()
	context.AfterFunc(ctx, stop) // so that a second signal ends the process at once
	// A log reader that goes away must not take the mount with it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	if err := f.check(args[len(args)-1]); err != nil {
		return err
	}
	log, manager := slog.New(slog.NewTextHandler(os.Stderr, nil)), systemd.Connect()
	_ = manager.Status("waiting for the head") // it is only a courtesy
	waiting := func(cause error) { log.Warn("waiting to be admitted", "cause", cause) }
	client, err := f.open(ctx, strings.Join(args[:len(args)-1], ""), log, waiting)
	if err != nil {
		return unlessStopped(ctx, err)
	}
	var following sync.WaitGroup
	defer following.Wait()
	defer stop()
	following.Go(func() { client.Run(ctx) })

	mount, err := remote.Open(ctx, remote.OptionsOf(f.settings, client.Tenant(), log), nil, client.Dial)
	if err != nil {
		return unlessStopped(ctx, err)
	}
	if f.helped {
		err = leaveHelper(f.stateDir)
	}
	if err = errors.Join(err, manager.Status("mounted as the client "+client.Name()), manager.Ready()); err != nil {
		return errors.Join(err, mount.Unmount())
	}
	log.Info("mounted", "path", f.settings.Path, "client", client.Name(), "version", currentVersion())
	refusal := awaitEnd(ctx, mount, log)
	_ = manager.Stopping()
	if err := errors.Join(refusal, mount.Unmount()); err != nil {
		return err
	}
	log.Info("unmounted", "path", f.settings.Path)
	return nil
}

// awaitEnd waits for a signal or an unmount, and returns why the head has refused the mount, if it has.
// Such a mount stays, so that programs get errors and don't write to the bare folder.
func awaitEnd(ctx context.Context, mount *remote.Mount, log *slog.Logger) (refusal error) {
	for refused := mount.Client.Ended(); ; refused = nil {
		select {
		case <-refused:
			refusal = mount.Client.Err()
			log.Error("the mount answers only with errors until it is unmounted", "cause", refusal)
		case <-ctx.Done():
			return refusal
		case <-mount.Done():
			return refusal
		}
	}
}

// unlessStopped makes no failure of a wait that a signal has ended.
func unlessStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return err
}
