// Package appliance is the one door to the core. [Open] starts all that stands between the drives
// and the front ends, [Core.Apply] changes its settings, [Core.Status] reports on it, and
// [Core.Close] stops it. A process may open and close a core many times.
//
// The packages below it are arranged in tiers, which docs/design.md describes.
package appliance

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/auth/clients"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/jobs/scanner"
	"github.com/basaltstore/basalt/appliance/jobs/services"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

type (
	// Storage says which pool to open, and how.
	Storage = engine.Config
	// DriveAccess says how a pool's drives are reached.
	DriveAccess = engine.Drives
)

// Config is what a core is opened with. All but Settings holds until it is closed.
type Config struct {
	Storage
	Settings Settings
	// KeyFile holds the master keys. Without one, nothing is encrypted under the appliance's keys.
	KeyFile string
	Audit   *audit.Log       // may be nil
	Now     func() time.Time // nil means time.Now
	// RemoteMounts says that mounts on other machines will be served. Otherwise their recorded sessions are ended.
	RemoteMounts bool
	// Opened is for a grid's head, which tends the drives of all nodes. If it is set, it is
	// called once the storage is open, before any job runs or any request is answered.
	Opened func(context.Context, *engine.Engine) error
	// NodesPresent is for a grid's head too, and reports whether it reaches every node.
	NodesPresent func() bool
	// Stepped is for simulations. If it is set, it is given the core's inner parts, and
	// neither the lifecycle scan nor the mounts' upkeep runs by itself.
	Stepped func(*assembly.Parts, *scanner.Scanner)
}

// Core is an open pool with all that stands on it, up to the front ends. It is safe for concurrent use.
type Core struct {
	// Objects and Files are the core as S3 and as a mount see it, and Drives as its admin does.
	Objects *objects.Service
	Files   *files.Service
	Drives  *drives.Service
	// Identities says who a caller is, and which tenants exist.
	Identities *identity.Registry
	// Clients says which other machines may mount.
	Clients *clients.Registry
	// Services checks the settings with which a bucket asks for messages to other servers.
	Services *services.Services

	config  Config
	parts   *assembly.Parts
	scanner *scanner.Scanner
	holders *access.Holders

	changing sync.Mutex // held while the settings or the master keys change
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// Open recovers a pool, and starts its background jobs.
func Open(ctx context.Context, config Config) (*Core, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	c := &Core{config: config}
	if err := c.loadIdentities(); err != nil {
		return nil, err
	}
	storage := config.Storage
	storage.RebuildAfter, storage.ScrubInterval = config.Settings.RebuildAfter, config.Settings.ScrubInterval
	parts, err := assembly.Open(ctx, assembly.Config{
		Config: storage, Compression: config.Settings.Compression, Limits: access.Limits(c.Identities), Now: config.Now, Opened: config.Opened,
		NodesPresent: config.NodesPresent,
	})
	if err != nil {
		return nil, err
	}
	c.parts, c.Objects, c.Services, c.Drives = parts, parts.Objects, parts.Services, drives.New(parts.Engine)
	c.Clients = clients.New(parts.Store, c.Drives.Version, c.Identities.Removed, time.Now)
	ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	if err := c.start(ctx); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Core) loadIdentities() error {
	set, err := identity.Compile(c.config.Settings.Identities)
	if err != nil {
		return err
	}
	c.Identities = identity.NewRegistry(set, time.Now)
	c.Identities.Log = c.config.Log
	return nil
}

// start brings up what needs the settings and the keys. Its jobs run until ctx ends.
func (c *Core) start(ctx context.Context) (err error) {
	p, config := c.parts, c.config
	if err := c.useMasterKeys(); err != nil {
		return err
	}
	c.loadSealKey(ctx)
	c.rememberHolders(ctx)
	c.scanner = scanner.New(scanner.Config{
		Catalog: p.Catalog, Objects: p.Objects, Clouds: p.Clouds, Audit: config.Audit, Log: config.Log,
		Activity: func() uint64 { return p.Objects.Activity() + p.Chunks.Activity() },
		Removed:  c.Identities.Removed,
	})
	if err := c.configure(config.Settings); err != nil {
		return err
	}
	// The file service starts even without a mount, since it recovers what an earlier one left.
	c.Files, err = files.New(files.Config{
		Catalog: p.Catalog, Clouds: p.Clouds, Protection: p.Protection, Identities: c.Identities, Space: c.Drives.UsableSpace,
		MaxInodes: int(config.Memory) / 4 / files.InodeBytes, Remote: config.RemoteMounts, Audit: config.Audit, Log: config.Log,
	})
	if err != nil {
		return err
	}
	if config.Stepped != nil {
		config.Stepped(p, c.scanner)
		return nil
	}
	c.running.Go(func() { c.Files.Run(ctx) })
	if !config.Salvage {
		c.running.Go(func() { c.scanner.Run(ctx) })
	}
	return nil
}

// loadSealKey enables temporary credentials. A pool that can't be written must still serve its long-lived keys.
func (c *Core) loadSealKey(ctx context.Context) {
	c.insist(ctx, "there are no temporary credentials until the pool can be written", func() error {
		key, err := access.LoadSealKey(c.parts.Store)
		if err == nil {
			c.Identities.UseSealKey(key)
		}
		return err
	})
}

// rememberHolders keeps which entries of the tenants' directories have which names.
func (c *Core) rememberHolders(ctx context.Context) {
	c.holders = access.OpenHolders(c.parts.Store, c.Drives.Version, filepath.Join(c.config.StateDir, "ldap-names.json"), c.config.Log)
	c.Identities.Remember(c.holders)
	c.insist(ctx, "ldap-names.json stays in the state directory until the pool can be written", c.holders.TakeOverFile)
}

// Upgrade raises the pool to the newest format, moves into it what only that has room for, and returns the version that it had.
func (c *Core) Upgrade() (from int, err error) {
	if from, err = c.parts.Upgrade(); err != nil {
		return from, err
	}
	return from, c.holders.TakeOverFile()
}

// insist does some work. If that fails, it logs the warning and goes on trying in the background.
func (c *Core) insist(ctx context.Context, warning string, work func() error) {
	if err := work(); err != nil {
		c.config.Log.Warn(warning, "error", err)
		c.running.Go(func() {
			for ctx.Err() == nil && work() != nil {
				pause.For(ctx, time.Second)
			}
		})
	}
}

// The reasons for which a core must be closed and opened again.
var (
	// ErrIndexFailed is mended by the rebuild that the next Open makes.
	ErrIndexFailed = errors.New("the index must be rebuilt from the drives")
	// ErrDrivesReturned follows a time in which too many drives were gone, or their host was full.
	// Only a recovery can tell what became of the writes that were under way then.
	ErrDrivesReturned = errors.New("the drives take writes again")
)

// AwaitReopening returns ErrIndexFailed or ErrDrivesReturned once the core must be opened again, or nil when ctx ends.
func (c *Core) AwaitReopening(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-c.parts.Store.Failed():
			cancel()
		case <-ctx.Done():
		}
	}()
	if c.parts.Journal.AwaitReopening(ctx) {
		return ErrDrivesReturned
	}
	if c.Err() != nil {
		return ErrIndexFailed
	}
	return nil
}

// Err returns why the core answers nothing any more, or nil.
func (c *Core) Err() error { return c.parts.Store.Err() }

// AwaitCommits returns once the writer has been free and all that was applied has been settled. It
// writes nothing. A refusal counts as an answer: a pool that is read-only is no better for a restart.
func (c *Core) AwaitCommits() {
	nothing := errors.New("nothing to write")
	_ = c.parts.Store.Update(func(*store.Tx) error { return nothing })
	_ = c.parts.Store.Sync()
}

// SetPaused holds the background jobs or lets them go on, for a machine that is on battery or too hot.
func (c *Core) SetPaused(paused bool) {
	c.scanner.SetPaused(paused)
	if paused {
		c.parts.Repair.Pause()
	} else {
		c.parts.Repair.Resume()
	}
}

// Close makes every change durable and releases the drives. The front ends must
// have stopped. It may be called twice.
func (c *Core) Close() error {
	c.stop()
	c.running.Wait()
	return c.parts.Close()
}
