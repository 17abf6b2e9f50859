package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// SocketName is the control socket's name in the state directory.
const SocketName = "control.sock"

// ErrNotRunning means that nothing listens on the control socket.
var ErrNotRunning = errors.New("the daemon is not running")

// WithSocketPath calls use with a path of the control socket. The path goes through a descriptor
// of the folder if the plain one is too long for a socket's address.
func WithSocketPath(stateDir string, use func(path string) error) error {
	const maxAddress = 107
	if path := filepath.Join(stateDir, SocketName); len(path) <= maxAddress {
		return use(path)
	}
	folder, err := os.Open(stateDir)
	if err != nil {
		return err
	}
	defer folder.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), SocketName))
}

// Client calls a daemon through its control socket.
type Client struct {
	stateDir string
	http     http.Client
}

// NewClient returns a client for the daemon that owns a state directory.
func NewClient(stateDir string) *Client {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = WithSocketPath(stateDir, func(path string) error {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		return conn, err
	}
	return &Client{stateDir, http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}}
}

// Call sends a request, which may be nil, to a route and returns the answer.
func Call[Answer any](ctx context.Context, c *Client, route string, request any) (answer Answer, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	method, path, _ := strings.Cut(route, " ")
	call, err := http.NewRequestWithContext(ctx, method, "http://basalt"+path, bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	response, err := c.http.Do(call)
	if err != nil {
		return answer, c.explain(err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		err = json.NewDecoder(response.Body).Decode(&answer)
		return answer, err
	}
	failure := &Error{Message: response.Status, Status: response.StatusCode}
	_ = json.NewDecoder(response.Body).Decode(failure) // without a body, the status says it all
	return answer, failure
}

func (c *Client) explain(err error) error {
	socket := filepath.Join(c.stateDir, SocketName)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w: nothing listens on %s; start it with `basalt serve`", ErrNotRunning, socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("no permission to use %s; run this as the daemon's user or with sudo", socket)
	}
	return fmt.Errorf("lost contact with the daemon: %w", errors.Unwrap(err))
}
