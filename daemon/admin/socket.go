package admin

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/daemon/api"
)

// Socket is a control socket that is being served.
type Socket struct {
	server http.Server
	path   string
}

// ServeSocket serves handler in a state directory that the caller has locked, to the daemon's
// own user and to root.
func ServeSocket(stateDir string, handler http.Handler) (*Socket, error) {
	s := &Socket{path: filepath.Join(stateDir, api.SocketName)}
	s.server.Handler, s.server.ReadHeaderTimeout = handler, time.Minute
	if err := os.Remove(s.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("remove the old control socket: %w", err)
	}
	var listener *net.UnixListener
	err := api.WithSocketPath(stateDir, func(path string) (err error) {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: path})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create the control socket in %s: %w", stateDir, err)
	}
	listener.SetUnlinkOnClose(false) // the path that it was bound by may be gone
	if err := os.Chmod(s.path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	go s.server.Serve(ownersOnly{listener}) //nolint:errcheck // it ends when Close is called
	return s, nil
}

// Close ends every call and removes the socket.
func (s *Socket) Close() error {
	_ = os.Remove(s.path) // the next start removes it otherwise
	return s.server.Close()
}

// ownersOnly covers the moment between the socket's creation and its chmod.
type ownersOnly struct{ *net.UnixListener }

func (l ownersOnly) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if isOwner(conn) {
			return conn, nil
		}
		_ = conn.Close()
	}
}

func isOwner(conn *net.UnixConn) (owner bool) {
	raw, err := conn.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) {
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		owner = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
	}) == nil && owner
}
