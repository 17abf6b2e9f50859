package mountpoint

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	helper     = "fusermount3"
	helperConf = "/etc/fuse.conf"
)

func checkHelper(allowOther bool) error {
	if _, err := exec.LookPath(helper); err != nil {
		return fmt.Errorf("a user without the capability SYS_ADMIN needs %s: install the package fuse3", helper)
	}
	if !allowOther || os.Geteuid() == 0 {
		return nil
	}
	conf, err := os.ReadFile(helperConf)
	if errors.Is(err, os.ErrPermission) {
		return nil // the helper can read it
	}
	for line := range strings.Lines(string(conf)) {
		if setting, _, _ := strings.Cut(line, "#"); strings.TrimSpace(setting) == "user_allow_other" {
			return nil
		}
	}
	return fmt.Errorf("allow_other needs the line user_allow_other in %s", helperConf)
}

// mountByHelper has the set-user-ID helper mount, and pass the device back over a socket.
func mountByHelper(path string, options Options) (int, error) {
	if err := checkHelper(options.AllowOther); err != nil {
		return 0, err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, os.NewSyscallError("socketpair", err)
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), helper), os.NewFile(uintptr(pair[1]), helper)
	defer ours.Close()
	defer theirs.Close()
	command := exec.Command(helper, "-o", options.list("fsname="+name, "subtype="+name), "--", path)
	command.Env, command.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{theirs}
	if output, err := command.CombinedOutput(); err != nil {
		return 0, fmt.Errorf("%s (%w): %s must be set-user-ID root, this user must own the folder, and a container needs the capability SYS_ADMIN",
			strings.TrimSpace(string(output)), err, helper)
	}
	fd, err := receiveDescriptor(pair[0])
	if err != nil {
		return 0, errors.Join(fmt.Errorf("%s passed no device: %w", helper, err), detach(path))
	}
	return fd, nil
}

func receiveDescriptor(socket int) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return 0, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) != 1 {
		return 0, unix.EBADMSG
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil || len(fds) != 1 {
		return 0, unix.EBADMSG
	}
	return fds[0], nil
}
