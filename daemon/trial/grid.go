package trial

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/grid/trust"
)

const (
	// startPatience bounds each wait for the grid while it starts.
	startPatience = 3 * time.Minute
	// healthPatience is how long a grid that serves may stay degraded before it is announced as it is.
	healthPatience = 30 * time.Second
	// mountPatience is how long the mounts may take after that. Some users can't mount at all.
	mountPatience = 10 * time.Second
	pollInterval  = 200 * time.Millisecond
)

// Grid runs a trial grid in GridFolder. Each node is a process, so that the user can kill it, and
// is set up with the commands that a real one needs.
type Grid struct {
	Program string // the path of basalt
	// Ready is called once the grid serves, with the nodes' configurations in the order of Nodes, and their mounts.
	Ready func([]*config.Config, []api.Mount)
	// Ended is called for a node whose process ends between then and the trial's end.
	Ended func(Node)

	running map[Node]*os.Process
	exits   chan exit
}

type exit struct {
	node Node
	err  error
}

// Run creates what is missing of the grid, and runs it until ctx ends.
func (g *Grid) Run(ctx context.Context) (err error) {
	// The kernel signals the nodes when the thread that started them ends, which must mean the process.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	folder, err := lockFolder()
	if err != nil {
		return err
	}
	defer folder.Close()
	g.running, g.exits = map[Node]*os.Process{}, make(chan exit, gridNodes)
	defer func() { err = errors.Join(err, g.stop()) }()
	configs, err := g.start(ctx)
	if ctx.Err() != nil {
		return nil
	} else if err != nil {
		return err
	}
	g.Ready(configs, awaitMounts(ctx, configs))
	for {
		select {
		case ended := <-g.exits:
			g.forget(ended.node)
			g.Ended(ended.node)
		case <-ctx.Done():
			return nil
		}
	}
}

func lockFolder() (*os.File, error) {
	if err := os.MkdirAll(GridFolder, 0o755); err != nil {
		return nil, err
	}
	folder, err := os.Open(GridFolder)
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("the trial grid in %s is running already", GridFolder)
	}
	if err != nil {
		return nil, errors.Join(err, folder.Close())
	}
	return folder, nil
}

func (g *Grid) start(ctx context.Context) (configs []*config.Config, _ error) {
	if err := writeGrid(); err != nil {
		return nil, err
	}
	var members, newcomers []Node
	for _, n := range Nodes() {
		c, err := config.Load(n.ConfigFile())
		if err != nil {
			return nil, err
		}
		configs = append(configs, c)
		if _, err := c.GridFolder().Identity(); errors.Is(err, trust.ErrNoIdentity) {
			newcomers = append(newcomers, n)
		} else {
			members = append(members, n)
		}
	}
	if len(members) == 0 {
		members, newcomers = newcomers[:1], newcomers[1:]
		if err := g.command(members[0], "grid", "init"); err != nil {
			return nil, fmt.Errorf("%w\nTo start afresh, remove %s", err, GridFolder)
		}
	}
	for _, n := range members {
		if err := g.launch(n); err != nil {
			return nil, err
		}
	}
	stateDir, err := config.StateDir(members[0].ConfigFile())
	if err != nil {
		return nil, err
	}
	client := api.NewClient(stateDir)
	for _, n := range newcomers {
		if err := g.admit(ctx, client, n); err != nil {
			return nil, err
		}
	}
	return configs, g.awaitHealth(ctx, client)
}

func (g *Grid) admit(ctx context.Context, member *api.Client, n Node) error {
	err := g.retry(ctx, func() error {
		token, err := api.Call[api.Token](ctx, member, api.RouteGridToken, api.NewToken{LifetimeSeconds: int64(startPatience.Seconds())})
		if err != nil {
			return err
		}
		return g.command(n, "node", "join", token.Token)
	})
	if err != nil {
		return err
	}
	return g.launch(n)
}

func (g *Grid) awaitHealth(ctx context.Context, member *api.Client) error {
	began := time.Now()
	return g.retry(ctx, func() error {
		status, err := api.Call[api.Status](ctx, member, api.RouteStatus, nil)
		if err != nil || status.Health == api.HealthOK || status.Health != api.HealthUnavailable && time.Since(began) > healthPatience {
			return err
		}
		return errors.New(status.Next)
	})
}

// awaitMounts returns the state of all nodes' mounts, once they are up or have had their time.
func awaitMounts(ctx context.Context, configs []*config.Config) (mounts []api.Mount) {
	deadline := time.Now().Add(mountPatience)
	for _, c := range configs {
		for client := api.NewClient(string(c.StateDir)); ctx.Err() == nil; pause.For(ctx, pollInterval) {
			status, err := api.Call[api.Status](ctx, client, api.RouteStatus, nil)
			if err == nil && !slices.ContainsFunc(status.Mounts, func(m api.Mount) bool { return !m.Mounted }) || time.Now().After(deadline) {
				mounts = append(mounts, status.Mounts...)
				break
			}
		}
	}
	return mounts
}

// retry calls try until it succeeds. It gives up if a node ends.
func (g *Grid) retry(ctx context.Context, try func() error) error {
	for began := time.Now(); ctx.Err() == nil; pause.For(ctx, pollInterval) {
		err := try()
		select {
		case ended := <-g.exits:
			g.forget(ended.node)
			return fmt.Errorf("%s could not start. %s ends:\n%s", ended.node, ended.node.LogFile(), lastLine(ended.node.LogFile()))
		default:
		}
		if err == nil || time.Since(began) > startPatience {
			return err
		}
	}
	return ctx.Err()
}

func lastLine(file string) string {
	text, _ := os.ReadFile(file) // without it, the message still names the file
	trimmed := strings.TrimSpace(string(text))
	return trimmed[strings.LastIndexByte(trimmed, '\n')+1:]
}

// process prepares a command for a node. It has a process group of its own, so that Ctrl-C reaches only the trial.
func (g *Grid) process(n Node, args ...string) *exec.Cmd {
	process := exec.Command(g.Program, append([]string{"--config", n.ConfigFile()}, args...)...)
	process.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	return process
}

func (g *Grid) command(n Node, args ...string) error {
	if output, err := g.process(n, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("set up %s: %w\n%s", n, err, strings.TrimSpace(string(output)))
	}
	return nil
}

func (g *Grid) launch(n Node) error {
	log, err := os.OpenFile(n.LogFile(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	process := g.process(n, "serve")
	process.Stdout, process.Stderr = log, log
	if err := process.Start(); err != nil {
		return err
	}
	g.running[n] = process.Process
	go func() { g.exits <- exit{n, process.Wait()} }()
	return os.WriteFile(n.PIDFile(), []byte(strconv.Itoa(process.Process.Pid)+"\n"), 0o600)
}

// forget drops a node that has ended, and its process id, which may come to be another program's.
func (g *Grid) forget(n Node) {
	delete(g.running, n)
	_ = os.Remove(n.PIDFile()) // the user may have removed the folder
}

// stop ends all nodes together, also those that the user has frozen.
func (g *Grid) stop() (err error) {
	for _, process := range g.running {
		_, _ = process.Signal(syscall.SIGTERM), process.Signal(syscall.SIGCONT) // it may have ended
	}
	for len(g.running) > 0 {
		ended := <-g.exits
		g.forget(ended.node)
		if ended.err != nil {
			err = errors.Join(err, fmt.Errorf("%s didn't stop cleanly: %w; see %s", ended.node, ended.err, ended.node.LogFile()))
		}
	}
	return err
}
