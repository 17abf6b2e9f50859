package simulation

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/grid/mount/host"
)

// head is one life of the core and its host.
type head struct {
	*appliance.Core
	engine *engine.Engine
	host   *host.Host

	// serving ends when S3 and the local mount are to stop, and hosting after they have.
	serving, hosting         context.Context
	stopServing, stopHosting context.CancelFunc
	requests                 sync.RWMutex // shared by those of S3, and by the local mount
	tasks                    sync.WaitGroup
}

func (w *world) storage() appliance.Storage {
	return appliance.Storage{
		Drives: appliance.DriveAccess{Queue: w.drives}, Paths: w.drives.Paths(), StateDir: filepath.Join(w.dir, "state"),
		Memory: memoryBytes, Log: w.trace.logger(headName),
	}
}

func settings() appliance.Settings {
	return appliance.Settings{Identities: identity.Config{Tenants: []identity.TenantConfig{{ID: coretest.Tenant, Name: "simulation"}}}}
}

// ignoreParts is an appliance.Config.Stepped. The head does the mounts' upkeep itself, at the pace of its short leases.
func ignoreParts[Parts, Scanner any](Parts, Scanner) {}

// startHead returns without a head if the power fails meanwhile.
func (w *world) startHead() {
	if w.ctx.Err() != nil {
		return
	}
	h := new(head)
	config := appliance.Config{
		Storage: w.storage(), KeyFile: w.keyFile(), RemoteMounts: true,
		Settings: settings(),
		Opened: func(_ context.Context, e *engine.Engine) error {
			h.engine = e
			return nil
		},
	}
	config.Stepped = ignoreParts
	var err error
	if h.Core, err = appliance.Open(w.ctx, config); err != nil {
		if !w.drives.PowerIsCut() {
			w.fail(fmt.Errorf("the core doesn't open: %w", err))
		}
		return
	}
	h.host = host.New(host.Config{Files: h.Files, Lease: lease, Grace: w.grace, MemoryBytes: memoryBytes, Defects: w.defects.host, Log: w.trace.logger(headName)})
	h.hosting, h.stopHosting = context.WithCancel(context.Background())
	h.serving, h.stopServing = context.WithCancel(h.hosting)
	w.fleet.Watch(h.serving, h.host, lease)
	h.tasks.Go(func() { h.host.Run(h.hosting) })
	h.tasks.Go(func() { pause.Every(h.hosting, lease/2, h.upkeep) })
	w.head.Store(h)
	w.listen(h)
	w.mountLocally()
}

func (h *head) upkeep(ctx context.Context) {
	h.Files.FinishRecovery()
	_ = h.Files.SaveDrafts() // the files' writers hear of a failure
	h.Files.Compact(ctx)
}

func (w *world) listen(h *head) {
	listener, err := w.network.Listen(headName)
	if err != nil {
		w.fail(err)
		return
	}
	context.AfterFunc(h.hosting, func() { _ = listener.Close() }) // it has nothing to flush
	h.tasks.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			peer := host.Peer{Name: conn.RemoteAddr().String(), Tenant: coretest.Tenant}
			h.tasks.Go(func() { h.host.Serve(h.hosting, headConn{conn, w}, peer) })
		}
	})
}

// headConn is the head's end of a connection. It sends nothing once the drives have lost their power.
type headConn struct {
	net.Conn
	world *world
}

// blown resets the connection if the fuse has run out.
func (c headConn) blown() bool {
	if c.world.fuse.Add(-1) != 0 {
		return false
	}
	c.world.trace.count("frame lost")
	c.world.network.Reset(headName, c.RemoteAddr().String())
	return true
}

func (c headConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err == nil && c.blown() {
		return n / 2, nil
	}
	return n, err
}

func (c headConn) Write(p []byte) (int, error) {
	if c.world.drives.PowerIsCut() || c.blown() {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(p)
}

// serve runs work once the host is ready, unless the head stops first.
func (h *head) serve(work func() error) error {
	h.requests.RLock()
	defer h.requests.RUnlock()
	select {
	case <-h.host.Ready():
	case <-h.serving.Done():
	}
	if h.serving.Err() != nil {
		return ErrNoHead
	}
	return work()
}

func (w *world) s3(request func(context.Context, *objects.Service) error) error {
	h := w.head.Load()
	if h == nil {
		return ErrNoHead
	}
	return h.serve(func() error {
		if err := request(w.ctx, h.Objects); !w.drives.PowerIsCut() {
			return err
		}
		return ErrNoHead
	})
}

// mountLocally runs the programs on the head's own mount, which dies with it.
func (w *world) mountLocally() {
	h := w.head.Load()
	if w.local == nil || h == nil {
		return
	}
	w.fleet.running.Go(func() {
		err := h.serve(func() error {
			b := w.local.newBoot(true)
			b.powerless = w.drives.PowerIsCut
			defer context.AfterFunc(h.serving, b.die)()
			mount, err := h.Files.Mount("local", scope(), b.kernel)
			if err == nil {
				b.attach(mount)
				b.run(w.fleet.working)
			}
			return err
		})
		if !errors.Is(err, ErrNoHead) {
			w.fail(err)
		}
	})
}

// stopHead ends the head's life, in good order unless its drives have lost their power.
func (w *world) stopHead() {
	h := w.head.Swap(nil)
	if h == nil {
		return
	}
	w.finish("the head has stopped", func() {
		h.stopServing()
		h.requests.Lock()
		defer h.requests.Unlock()
		h.stopHosting()
		h.tasks.Wait()
		h.Files.Run(h.hosting) // it lets go of the drafts that are held
		if err := h.Close(); err != nil && !w.drives.PowerIsCut() {
			w.fail(fmt.Errorf("the core doesn't close: %w", err))
		}
	})
}
