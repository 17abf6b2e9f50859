package mountpoint

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// guardScript writes to the connection's abort file when its input ends or its
// parent dies. It outlasts the signals that ask a whole service to stop.
const guardScript = `trap '' HUP INT TERM; trap 'echo >&3; exit 0' USR1; echo; read -r _; echo >&3; exit 0`

// guard is a process that ends the FUSE connection when the daemon dies.
//
// The kernel does that itself when the daemon's descriptor closes. But a thread
// that is dropping a cached entry waits, unkillably, for the directory's lock,
// and the lock's holder may be waiting for the daemon's answer. Killed at that
// moment, the daemon would never finish dying, and would keep its drives.
type guard struct {
	input io.Closer
	ended chan error
}

// Guard starts the mount's guard.
func (p *Point) Guard() error {
	abort, err := openAbort(p.entry)
	if err != nil {
		return err
	}
	defer abort.Close()
	command := exec.Command("/bin/sh", "-c", guardScript, "basalt-mount-guard")
	command.Dir, command.Env, command.ExtraFiles = "/", []string{}, []*os.File{abort}
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGUSR1}
	input, inputErr := command.StdinPipe()
	ready, readyErr := command.StdoutPipe()
	if err := errors.Join(inputErr, readyErr); err != nil {
		return err
	}
	g, started := &guard{input, make(chan error, 1)}, make(chan error)
	go func() {
		// The death signal follows the thread that started the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		if err := command.Start(); err != nil {
			started <- err
			return
		}
		_, err := ready.Read(make([]byte, 1))
		started <- err
		g.ended <- command.Wait()
	}()
	if err := <-started; err != nil {
		return err
	}
	p.guard = g
	return nil
}

func (g *guard) trigger() error {
	if err := g.input.Close(); errors.Is(err, os.ErrClosed) {
		return nil // the guard was killed
	}
	return <-g.ended
}

// openAbort opens the connection's file in the FUSE control file system. Where
// that isn't mounted, root can mount it outside the tree.
func openAbort(mount entry) (*os.File, error) {
	name := fmt.Sprintf("%d/abort", mount.major<<20|mount.minor)
	if file, err := os.OpenFile("/sys/fs/fuse/connections/"+name, os.O_WRONLY, 0); err == nil {
		return file, nil
	}
	root, err := mountControl()
	if err != nil {
		return nil, fmt.Errorf("/sys/fs/fuse/connections isn't mounted: %w", err)
	}
	defer unix.Close(root)
	fd, err := unix.Openat(root, name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: name, Err: err}
	}
	return os.NewFile(uintptr(fd), name), nil
}

func mountControl() (int, error) {
	context, err := unix.Fsopen("fusectl", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer unix.Close(context)
	if err := unix.FsconfigCreate(context); err != nil {
		return 0, err
	}
	return unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
}
