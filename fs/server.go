// Package fs serves the core's files to the kernel through FUSE. It translates
// requests and errors, and keeps the kernel's caches true; every rule about
// files is in appliance/files.
package fs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/fs/channel"
	"github.com/basaltstore/basalt/fs/mountpoint"
)

const (
	maxBackground  = 24
	readAheadBytes = 4 * channel.MaxPayload
	// distantReadAheadBytes keeps the drives, the network and both ends of TLS busy at once.
	distantReadAheadBytes = 8 * channel.MaxPayload
)

// Options describe one mount.
type Options struct {
	Path       string
	Scope      files.Scope
	AllowOther bool // users other than the daemon's may enter
	Log        *slog.Logger
}

// Server is a live mount.
type Server struct {
	point   *mountpoint.Point
	system  *fileSystem
	kernel  *channel.Channel
	unmount func() error
	hides   bool
}

// Mount shows the scope's buckets at the path, which it creates if need be. The
// mount is ready on return.
func Mount(source files.Source, options Options) (*Server, error) {
	server, err := mount(source, options)
	if err != nil {
		return nil, fmt.Errorf("cannot mount %s: %w", options.Path, err)
	}
	return server, nil
}

func mount(source files.Source, options Options) (*Server, error) {
	log := cmp.Or(options.Log, slog.Default()).With("mount", options.Path)
	if err := mountpoint.ClearDead(options.Path); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(options.Path, 0o755); err != nil {
		return nil, err
	}
	hides := holdsFiles(options.Path)
	system := newFileSystem(log)
	session, err := source.Mount(options.Path, options.Scope, &system.cache)
	if err != nil {
		return nil, err
	}
	system.session, system.cache.root = session, session.Root()

	point, device, err := mountpoint.Attach(options.Path, mountpoint.Options{
		ReadOnly: options.Scope.ReadOnly, AllowOther: options.AllowOther, MaxRead: channel.MaxPayload,
	})
	if err != nil {
		return nil, errors.Join(err, session.Close())
	}
	kernel, err := channel.Serve(device, fuse.NewProtocolServer(system, fuseOptions(log)))
	if err != nil {
		return nil, errors.Join(err, point.Detach(), session.Close())
	}
	s := &Server{point: point, system: system, kernel: kernel, hides: hides}
	if hides {
		log.Warn("the folder holds files, which the mount hides. They are not in the pool: stop the daemon to move them")
	}
	s.unmount = sync.OnceValue(s.stop)
	system.cache.start(kernel)
	if session.Distant() {
		kernel.ReleaseKilled(killed)
	}
	go func() {
		<-kernel.Done()
		close(system.ended)
	}()
	if err := point.Guard(); err != nil {
		log.Debug("if the daemon is killed, this mount may need `umount -f`", "reason", err)
	}
	system.cache.probeNotFoundCache(point.Path(), session)
	// The probe has waited for INIT, which would lower the read-ahead again.
	readAhead := readAheadBytes
	if session.Distant() {
		readAhead = distantReadAheadBytes
	}
	if err := point.SetReadAhead(readAhead); err != nil {
		log.Debug("the kernel's read-ahead stays at its default", "reason", err)
	}
	return s, nil
}

// holdsFiles reports whether a folder can be read and has an entry.
func holdsFiles(path string) bool {
	folder, err := os.Open(path)
	if err != nil {
		return false
	}
	defer folder.Close()
	names, _ := folder.Readdirnames(1) // the error is for an empty or unreadable folder
	return len(names) > 0
}

func fuseOptions(log *slog.Logger) *fuse.MountOptions {
	return &fuse.MountOptions{
		Logger: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			logPanic(log, cause)
			return fuse.EIO
		},

		MaxWrite:      channel.MaxPayload,
		MaxBackground: maxBackground,

		EnableLocks:              true,
		EnableAcl:                true,
		EnableSymlinkCaching:     true,
		ExplicitDataCacheControl: true,
		// The kernel's write-back cache stays off: with it the kernel would own
		// sizes and times, and ignore what another mount did to them.
		// So does asynchronous direct I/O: the pieces of an append would overtake
		// each other, and no FSYNC would follow a write under O_DSYNC.
		ExtraCapabilities: fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_SETXATTR_EXT,
		// A file system that could pass through can't lie under overlayfs as freely.
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	}
}

// Done is closed once the kernel has let go of the mount, whoever unmounted it.
func (s *Server) Done() <-chan struct{} { return s.kernel.Done() }

// Hides reports whether the folder held files when the mount covered it, such as
// those that a program wrote there while the daemon was down.
func (s *Server) Hides() bool { return s.hides }

// Requests returns how many the kernel has sent.
func (s *Server) Requests() uint64 { return s.kernel.Requests() }

// Unmount removes the mount, even while it is in use, and publishes the files
// that are still open. It may be called more than once, and also after Done.
func (s *Server) Unmount() error { return s.unmount() }

func (s *Server) stop() error {
	close(s.system.stopping)
	s.system.session.Stopping()
	// Dropping a file's pages makes the kernel hand over what was written to them through mmap.
	for _, handle := range s.system.handles.all() {
		if handle.Writable() {
			s.system.cache.Drop([]files.Notice{{Inode: handle.Inode(), Content: true}})
		}
	}
	var err error
	select {
	case <-s.Done(): // another mount may have the path by now
	default:
		err = s.point.Detach()
	}
	err = errors.Join(err, s.kernel.Close(), s.point.Close())
	s.system.retries.endAll()
	for _, handle := range s.system.handles.all() {
		err = errors.Join(err, handle.Close())
	}
	return errors.Join(err, s.system.session.Close())
}
