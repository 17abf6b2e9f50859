// Package remote mounts files that a head serves: on a client, and on each node of a grid.
package remote

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/fs"
	"github.com/basaltstore/basalt/grid/direct"
	"github.com/basaltstore/basalt/grid/mount/admission"
	"github.com/basaltstore/basalt/grid/mount/client"
)

// OptionsOf translates the settings of a mount, be it remote or local.
func OptionsOf(settings config.Mount, tenant record.TenantID, log *slog.Logger) fs.Options {
	return fs.Options{Path: string(settings.Path), AllowOther: settings.AllowOther, Log: log, Scope: files.Scope{
		Tenant: tenant, Bucket: settings.Bucket, ReadOnly: settings.ReadOnly,
		UID: *cmp.Or(settings.UID, new(uint32(os.Geteuid()))), GID: *cmp.Or(settings.GID, new(uint32(os.Getegid()))),
		FileMode: uint32(settings.FileMode), DirMode: uint32(settings.DirMode),
	}}
}

// Mount is a live mount. It connects again by itself.
type Mount struct {
	*fs.Server
	// Client says how its session is doing.
	Client *client.Client
}

// Open waits for the head until ctx ends, and mounts. dial is a search of package admission. Only a grid's node has gates.
func Open(ctx context.Context, options fs.Options, gates *direct.Node, dial func(context.Context) (net.Conn, error)) (m *Mount, err error) {
	m = new(Mount)
	source := client.Config{
		Context: ctx, Log: options.Log, Direct: gates, Opened: func(c *client.Client) { m.Client = c },
		Dial: func(ctx context.Context) (net.Conn, error) {
			conn, err := dial(ctx)
			if errors.Is(err, admission.ErrRefused) {
				return nil, refusal{err}
			}
			return conn, err
		},
	}
	if m.Server, err = fs.Mount(head{source}, options); err != nil {
		return nil, err
	}
	return m, nil
}

// SessionError is a failure of Open that comes from the head, such as a missing bucket, and not from this machine.
type SessionError struct{ error }

func (e SessionError) Unwrap() error { return e.error }

// head is a files.Source whose errors are of the type SessionError.
type head struct{ source files.Source }

func (h head) Mount(name string, scope files.Scope, cache files.Cache) (files.Mount, error) {
	mount, err := h.source.Mount(name, scope, cache)
	if err != nil {
		return nil, SessionError{err}
	}
	return mount, nil
}

// refusal tells the client that an error is final, and keeps its words.
type refusal struct{ error }

func (refusal) Unwrap() error { return client.ErrRefused }
