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
	"time"
)

// SocketName is the control socket's name in the state directory.
const SocketName = "control.sock"

// ErrNotRunning means that nothing listens on the control socket.
var ErrNotRunning = errors.New("the daemon is not running")

// ErrNoAnswer means that the daemon has its control socket open, and doesn't answer on it.
var ErrNoAnswer = errors.New("the daemon is running but does not answer")

const (
	// patience is how long a report may take, and how long the daemon may leave a probe unanswered.
	patience = 7 * time.Second
	// probeInterval is how often a call that may take any time checks that the daemon is alive.
	probeInterval = time.Second
)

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
	patience time.Duration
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
	return &Client{stateDir, http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}, patience}
}

// Call sends a request, which may be nil, to a route and returns the answer. A report must come within
// seconds. An action may take any time, for as long as the daemon shows that it is alive.
func Call[Answer any](ctx context.Context, c *Client, route string, request any) (answer Answer, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	method, path, _ := strings.Cut(route, " ")
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	if method == http.MethodGet {
		defer time.AfterFunc(c.patience, func() { giveUp(c.noAnswer("")) }).Stop()
	} else {
		go c.watch(ctx, giveUp)
	}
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
		err = json.NewDecoder(response.Body).Decode(&answer) // if ctx ends, it fails with the cause
		return answer, err
	}
	failure := &Error{Message: response.Status, Status: response.StatusCode}
	_ = json.NewDecoder(response.Body).Decode(failure) // without a body, the status says it all
	return answer, failure
}

// watch calls giveUp if a probe goes unanswered before ctx ends.
func (c *Client) watch(ctx context.Context, giveUp context.CancelCauseFunc) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(probeInterval):
		}
		if errors.Is(c.probe(ctx), context.DeadlineExceeded) {
			giveUp(c.noAnswer(", and may still carry out this command"))
		}
	}
}

// probe takes any answer, even a refusal, for a sign of life.
func (c *Client) probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.patience)
	defer cancel()
	method, path, _ := strings.Cut(RouteHealth, " ")
	call, err := http.NewRequestWithContext(ctx, method, "http://basalt"+path, nil)
	if err != nil {
		return err
	}
	response, err := c.http.Do(call)
	if err != nil {
		return err
	}
	return response.Body.Close()
}

func (c *Client) noAnswer(more string) error {
	return fmt.Errorf("%w on %s; it is frozen or overloaded%s. Read its log, and restart it if this lasts",
		ErrNoAnswer, filepath.Join(c.stateDir, SocketName), more)
}

func (c *Client) explain(err error) error {
	socket := filepath.Join(c.stateDir, SocketName)
	switch {
	case errors.Is(err, ErrNoAnswer):
		return errors.Unwrap(err)
	case errors.Is(err, syscall.EAGAIN): // the socket's queue is full of callers that it hasn't accepted
		return c.noAnswer("")
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w: nothing listens on %s; start it with `basalt serve`", ErrNotRunning, socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("no permission to use %s; run this as the daemon's user or with sudo", socket)
	}
	return fmt.Errorf("lost contact with the daemon: %w", errors.Unwrap(err))
}
