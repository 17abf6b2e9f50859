package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/remote"
	"github.com/basaltstore/basalt/grid/mount/admission"
	"github.com/basaltstore/basalt/grid/trust"
)

// A mount that lacks its tenant or its bucket is tried again, since those may be made through another
// node. The pause grows from the first of these to the second.
const firstMountPause, lastMountPause = 100 * time.Millisecond, 5 * time.Second

var (
	errNoHead   = errors.New("it waits for the grid to have a head")
	errNoTenant = errors.New("the grid has no such tenant")
)

// nodeMount is a [[mount]] of a grid's node. It is a client of whichever node is the head, and lives as long as the daemon.
type nodeMount struct {
	member   *member
	settings config.Mount
	reloaded chan struct{}

	mu      sync.Mutex
	live    *remote.Mount // nil while it is down
	failure error         // why
}

// serveMounts offers the node's port to clients, and begins to mount.
func (m *member) serveMounts() {
	d := m.daemon
	m.admission = admission.NewServer(m.node.Peers, d.log.Logger)
	m.admission.Register(m.node.Port())
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	failures := make([]error, len(d.Config.Mounts))
	for i, settings := range d.Config.Mounts {
		n := &nodeMount{member: m, settings: settings, reloaded: make(chan struct{}, 1), failure: errNoHead}
		running.Go(func() { failures[i] = n.run(ctx) })
		d.onStatus(n.report)
		d.onReload(func(*config.Config) (func(), error) { return n.wake, nil })
	}
	m.unmount = func() {
		cancel()
		running.Wait()
	}
	d.onStop(func() error {
		m.unmount()
		return errors.Join(failures...)
	})
}

func (n *nodeMount) wake() {
	select {
	case n.reloaded <- struct{}{}:
	default:
	}
}

// run keeps the folder mounted until ctx ends. After an unmount from outside, or a failure of this machine's own, it waits for a reload.
func (n *nodeMount) run(ctx context.Context) error {
	log := n.member.daemon.log.With("path", n.settings.Path)
	for pause, logged := firstMountPause, ""; ctx.Err() == nil; {
		var retry <-chan time.Time
		switch live, err := n.mount(ctx); {
		case err == nil:
			log.Info("mounted")
			if err := n.keep(ctx, live); ctx.Err() != nil {
				return err
			} else if err != nil {
				log.Warn("files that were open in the mount were not saved", "error", err)
			}
		case errors.Is(err, errNoHead), ctx.Err() != nil:
			retry = time.After(firstMountPause)
		default:
			if n.setDown(err); err.Error() != logged {
				log.Error("serving without a mount", "error", err)
			}
			logged = err.Error()
			if _, fromHead := errors.AsType[remote.SessionError](err); fromHead || errors.Is(err, errNoTenant) {
				retry, pause = time.After(pause), min(2*pause, lastMountPause)
			}
		}
		select {
		case <-retry:
		case <-n.reloaded:
		case <-ctx.Done():
		}
	}
	return nil
}

// keep unmounts once ctx has ended or the kernel has let go. A mount that the head has refused for good stays, and
// answers with errors, until a reload.
func (n *nodeMount) keep(ctx context.Context, live *remote.Mount) error {
	n.mu.Lock()
	n.live = live
	n.mu.Unlock()
	for kept := true; kept; {
		select {
		case <-live.Done():
			kept = false
		case <-ctx.Done():
			kept = false
		case <-n.reloaded:
			if kept = live.Client.Err() == nil; !kept {
				n.wake()
			}
		}
	}
	n.setDown(errors.New("it was unmounted"))
	return live.Unmount()
}

func (n *nodeMount) setDown(cause error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.live, n.failure = nil, cause
}

// tenant looks the mount's tenant up in the grid's configuration, since the node's own file need not have it.
func (n *nodeMount) tenant() (record.TenantID, error) {
	stored := n.member.shared.Load()
	if stored == nil {
		return "", errNoHead
	}
	merged, err := n.member.daemon.Config.WithShared(stored.Data)
	if err != nil {
		return "", err
	}
	if tenant := merged.Tenant(n.settings.Tenant); tenant != nil {
		return record.TenantID(tenant.ID), nil
	}
	return "", fmt.Errorf("%w as %q", errNoTenant, n.settings.Tenant)
}

func (n *nodeMount) mount(ctx context.Context) (*remote.Mount, error) {
	tenant, err := n.tenant()
	if err != nil {
		return nil, err
	}
	m := n.member
	return remote.Open(ctx, remote.OptionsOf(n.settings, tenant, m.daemon.log.Logger), m.route.settings.Direct, func(ctx context.Context) (net.Conn, error) {
		return admission.Find(ctx, m.node.Peers(), m.dialMount)
	})
}

func (n *nodeMount) report(status *api.Status) error {
	n.mu.Lock()
	live, failure := n.live, n.failure
	n.mu.Unlock()
	report := api.Mount{Path: string(n.settings.Path)}
	if live != nil {
		_, failure = n.tenant()
		failure = cmp.Or(failure, live.Client.Err())
		report.Paused, report.Requests, report.HidesFiles = live.Client.Status().Outage != nil, live.Requests(), live.Hides()
	}
	if report.Mounted = failure == nil; failure != nil {
		report.Error, report.Paused = failure.Error(), false
	}
	status.Mounts = append(status.Mounts, report)
	return nil
}

// dialMount reaches this node's own service through a pair of sockets, which spares the head's mounts TLS.
func (m *member) dialMount(ctx context.Context, peer trust.Peer) (net.Conn, error) {
	if peer.Name != m.node.Name() {
		return m.node.Dialer().For(admission.MountService)(ctx, peer.Name)
	}
	near, far, err := socketPair()
	if err != nil {
		return nil, err
	}
	go func() {
		defer far.Close()
		m.admission.Serve(context.WithoutCancel(ctx), far, trust.Holder{Name: peer.Name, Role: trust.RoleNode})
	}()
	return near, nil
}

func socketPair() (near, far net.Conn, _ error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	first, second := os.NewFile(uintptr(fds[0]), "mount"), os.NewFile(uintptr(fds[1]), "mount")
	defer first.Close()
	defer second.Close()
	if near, err = net.FileConn(first); err != nil {
		return nil, nil, err
	}
	if far, err = net.FileConn(second); err != nil {
		return nil, nil, errors.Join(err, near.Close())
	}
	return near, far, nil
}
