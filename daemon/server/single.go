package server

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/mount/admission"
	"github.com/basaltstore/basalt/grid/trust"
)

// IsSingle reports whether a machine whose file has [grid] is a single one all the same: it has never become
// a node, and its drives hold a pool that is no grid's. The labels decide, since a node can lose its state directory.
func IsSingle(c *config.Config) bool {
	if _, err := c.GridFolder().Identity(); !errors.Is(err, trust.ErrNoIdentity) {
		return false
	}
	paths, _ := drivePaths(c) // a mistake in the list is reported by whoever opens the drives
	labels, _ := readLabels(paths)
	single := false
	for _, label := range labels {
		if label.Grid != (pool.UUID{}) || label.Converting {
			return false
		}
		single = single || label.Classes != nil
	}
	return single
}

// singlePort is the port of a single machine, on which it serves clients and nothing else.
type singlePort struct {
	service   *service
	listener  net.Listener
	admission *admission.Server

	open    context.Context
	serving sync.WaitGroup
}

// listenForClients claims the port for as long as the service lives.
func (s *service) listenForClients() (*singlePort, error) {
	settings := s.config.ClientPort
	listener, err := net.Listen("tcp", string(settings.Listen))
	if err != nil {
		return nil, fmt.Errorf("grid.listen: %w", err)
	}
	self := []trust.Peer{{Name: settings.Node, Address: string(settings.Listen)}}
	p := &singlePort{service: s, listener: listener, admission: admission.NewServer(func() []trust.Peer { return self }, s.daemon.log.Logger)}
	var stop context.CancelFunc
	p.open, stop = context.WithCancel(context.Background())
	s.onStop(func() error {
		stop()
		p.serving.Wait()
		_ = listener.Close() // the port has closed it, if it has served
		return nil
	})
	return p, nil
}

// serve begins to answer on the port, under the pool's authority, which it makes if there is none. It may succeed only once.
func (p *singlePort) serve() (*trust.Identity, error) {
	s := p.service
	stored, err := s.core.Clients.Authority(func() ([]byte, error) {
		made, err := trust.NewSingle(s.core.Drives.ID().String())
		if err != nil {
			return nil, err
		}
		return json.Marshal(made)
	})
	if err != nil {
		return nil, err
	}
	var authority trust.Single
	if err := json.Unmarshal(stored, &authority); err != nil {
		return nil, fmt.Errorf("the pool's certificate authority is damaged: %w", err)
	}
	if err := s.config.GridFolder().SaveSingle(authority); err != nil {
		s.daemon.log.Warn("clients would need new tokens after `basalt grid init`", "error", err)
	}
	id, err := authority.Identity(s.config.ClientPort.Node)
	if err != nil {
		return nil, err
	}
	port, err := link.NewServer(id, link.Options{Log: s.daemon.log.Logger})
	if err != nil {
		return nil, err
	}
	p.admission.Register(port)
	p.serving.Go(func() { _ = port.Serve(p.open, p.listener) }) // it fails only if the listener is closed under it
	return id, nil
}
