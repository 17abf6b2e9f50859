package cli

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
)

const (
	// helperSource is the first field of a line in /etc/fstab. It is the source that the kernel's table
	// shows, by which `mount -a` knows that the line has been mounted.
	helperSource = "basalt"
	helpedFlag   = "helped"
	// maxMountLogBytes is the size from which a new client starts the log afresh, and keeps the old one beside it.
	maxMountLogBytes = 8 << 20

	// The exit statuses of mount(8).
	exitMountUsage  = 1
	exitMountFailed = 32
)

// isMountHelper reports whether mount(8) has run the program: as mount.fuse.basalt, or through mount.fuse, which passes the source on.
func isMountHelper(program string, args []string) bool {
	return strings.HasPrefix(filepath.Base(program), "mount.") || len(args) > 1 && args[0] == helperSource
}

// runMountHelper starts `basalt mount` in the background, and returns once that has mounted.
func runMountHelper(args []string) int {
	words, fake, err := translateMount(args)
	if err != nil {
		fmt.Fprintln(os.Stderr, "basalt:", printableLines(err.Error()))
		return exitMountUsage
	}
	if fake {
		return 0
	}
	if err := startClient(words); err != nil {
		if _, hasSaidWhy := errors.AsType[*exec.ExitError](err); !hasSaidWhy {
			fmt.Fprintln(os.Stderr, "basalt:", printableLines(err.Error()))
		}
		return exitMountFailed
	}
	return 0
}

// translateMount turns a helper's arguments, which mount(8) describes, into those of `basalt mount`.
func translateMount(args []string) (words []string, fake bool, _ error) {
	set := pflag.NewFlagSet("mount.basalt", pflag.ContinueOnError)
	options, sloppy := set.StringArrayP("options", "o", nil, "the options, with commas between them"), set.BoolP("sloppy", "s", false, "ignore unknown options")
	set.BoolVarP(&fake, "fake", "f", false, "check the options, and don't mount")
	set.BoolP("no-mtab", "n", false, "ignored")
	set.BoolP("verbose", "v", false, "ignored")
	set.StringP("types", "t", "", "ignored")
	if err := set.Parse(args); err != nil {
		return nil, false, err
	}
	if set.NArg() != 2 || set.Arg(0) != helperSource {
		return nil, false, fmt.Errorf("the source must be the word %s, as in `mount -t fuse.basalt %[1]s FOLDER -o state_dir=DIR`", helperSource)
	}
	words = []string{"mount", "--" + helpedFlag}
	for option := range strings.SplitSeq(strings.Join(*options, ","), ",") {
		word, err := translateOption(option)
		if err != nil && (!*sloppy || option == "remount") {
			return nil, false, err
		} else if word != "" {
			words = append(words, word)
		}
	}
	folder, err := filepath.Abs(set.Arg(1))
	return append(words, folder), fake, err
}

// translateOption returns the flag for an option, or nothing for one that concerns only mount(8) or that changes nothing.
func translateOption(option string) (string, error) {
	key, value, hasValue := strings.Cut(option, "=")
	flag := "--" + strings.ReplaceAll(key, "_", "-")
	is := func(words string) bool { return slices.Contains(strings.Fields(words), key) }
	switch {
	case option == "ro":
		return "--read-only", nil
	case is("read_only allow_other") && !hasValue:
		return flag, nil
	case is("state_dir token_file") && !filepath.IsAbs(value):
		return "", fmt.Errorf("the option %s needs an absolute path", key)
	case is("state_dir token_file name bucket uid gid file_mode dir_mode") && hasValue:
		return flag + "=" + value, nil
	case key == "", strings.HasPrefix(strings.ToLower(key), "x-"), is("defaults auto noauto nofail _netdev nouser comment"),
		// mount.fuse adds dev and suid by itself, so they can't be refused. The mount has neither.
		is("rw async exec dev nodev suid nosuid atime noatime relatime nodiratime default_permissions"):
		return "", nil
	}
	return "", fmt.Errorf("the option %.80q is not supported", option)
}

func startClient(words []string) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	client := exec.Command(program, words...)
	client.Dir, client.Stderr, client.SysProcAttr = "/", os.Stderr, &syscall.SysProcAttr{Setsid: true}
	output, err := client.StdoutPipe()
	if err != nil {
		return err
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	if err := client.Start(); err != nil {
		return err
	}
	go func() {
		<-signals
		_ = client.Process.Signal(syscall.SIGTERM) // it fails only if the client has ended
	}()
	if _, err := output.Read(make([]byte, 1)); err == nil {
		return nil
	}
	if err := client.Wait(); err != nil {
		return err
	}
	return errors.New("it was stopped before it had mounted")
}

// leaveHelper lets go of the standard error of whoever ran mount(8), which may be waiting for its end, and lets the helper return.
func leaveHelper(stateDir string) error {
	path := filepath.Join(stateDir, "mount.log")
	if old, err := os.Stat(path); err == nil && old.Size() > maxMountLogBytes {
		_ = os.Rename(path, path+".1") // a long log is no reason not to mount
	}
	log, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		fmt.Fprintln(os.Stderr, "basalt: warning: the mount keeps no log:", printableLines(err.Error()))
		if log, err = os.OpenFile(os.DevNull, os.O_WRONLY, 0); err != nil {
			return err
		}
	}
	defer log.Close()
	if err := unix.Dup3(int(log.Fd()), unix.Stderr, 0); err != nil {
		return os.NewSyscallError("dup3", err)
	}
	_, err = fmt.Println()
	return err
}
