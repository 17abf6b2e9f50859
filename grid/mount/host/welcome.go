package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// refusal is a reason that a client is told for having no session.
type refusal struct {
	reason string
	final  bool
}

func (r *refusal) Error() string { return r.reason }

// Serve answers one connection until it ends, ctx does or the host stops. It closes the connection.
func (h *Host) Serve(ctx context.Context, raw net.Conn, peer Peer) {
	conn := protocol.NewConn(raw)
	defer conn.Close()
	if !h.enter() {
		return
	}
	defer h.busy.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(h.stopping, cancel)()
	context.AfterFunc(ctx, conn.Close)
	if peer.Address == "" {
		peer.Address = raw.RemoteAddr().String()
	}

	patience := time.AfterFunc(2*h.config.Lease, cancel)
	s, err := h.greet(ctx, conn, peer)
	patience.Stop()
	if refused, ok := errors.AsType[*refusal](err); ok {
		// The refusal stands whether or not it arrives.
		_ = conn.Send(protocol.Frame{Kind: protocol.KindWelcome, Message: &protocol.Welcome{
			Version: protocol.NewestVersion, Refusal: protocol.Printable(refused.reason), Final: refused.final,
		}})
	}
	if err == nil {
		defer s.turn.Release(1)
		err = newConnection(ctx, cancel, conn, s).serve(peer)
	}
	h.log.Debug("a mount's connection has ended", "client", peer.Name, "cause", err)
}

// greet returns the session that a connection asks for, or a new one, with its turn taken.
func (h *Host) greet(ctx context.Context, conn *protocol.Conn, peer Peer) (*session, error) {
	var hello protocol.Hello
	header, err := conn.Next()
	if err == nil && header.Kind != protocol.KindHello {
		err = protocol.ErrMalformed
	}
	if err == nil {
		err = conn.Receive(header, protocol.MaxHelloBytes, &hello)
	}
	if err != nil {
		return nil, err
	}
	if hello.Oldest > protocol.NewestVersion || hello.Newest < protocol.OldestVersion {
		// The next head may be of another release.
		return nil, &refusal{reason: fmt.Sprintf("the client speaks versions %d to %d of the mount's protocol, and the server %d to %d: upgrade the servers first",
			hello.Oldest, hello.Newest, protocol.OldestVersion, protocol.NewestVersion)}
	}
	client := files.Client{Holder: peer.Name, Name: protocol.Printable(hello.Name), Scope: hello.Scope, Lease: h.config.Lease}
	if peer.Tenant != "" {
		client.Scope.Tenant = peer.Tenant
	}
	if s, err := h.resume(ctx, hello.Session, client); s != nil || err != nil {
		return s, err
	}
	return h.admit(client)
}

// resume returns nil if the client has no such session any more. It ends the one that a mount
// with the same name has left behind, so that nobody need wait for its grace.
func (h *Host) resume(ctx context.Context, id files.SessionID, client files.Client) (*session, error) {
	for _, s := range h.all() {
		same := s.Client.Holder == client.Holder && s.Client.Name == client.Name
		switch {
		case !same || s.ID != id && s.connected():
			continue
		case s.ID != id || s.Client.Scope != client.Scope:
			s.doom("it has been mounted again")
			s.feed.release()
		}
		s.mu.Lock()
		doomed := s.doomed != ""
		s.silent = 0
		s.mu.Unlock()
		if doomed {
			if err := s.evict(); err != nil && s.ID == id {
				return nil, &refusal{reason: "the mount is being evicted"}
			}
		} else if err := s.takeTurn(ctx); err == nil {
			return s, nil
		} else if !errors.Is(err, errEnded) {
			return nil, err
		}
	}
	return nil, nil
}

func (h *Host) admit(client files.Client) (*session, error) {
	if err := h.checkRoom(client.Holder); err != nil {
		return nil, err
	}
	feed := h.newFeed(client.Holder, time.Time{})
	remote, err := h.config.Files.Admit(client, feed)
	if errors.Is(err, fault.NoSuchBucket) {
		return nil, &refusal{reason: err.Error(), final: true}
	} else if err != nil {
		return nil, err
	}
	h.mu.Lock()
	s := h.newSession(remote, feed)
	s.turn.TryAcquire(1)
	if err = h.room(client.Holder); err == nil {
		h.sessions[s.ID] = s
	}
	h.mu.Unlock()
	if err != nil {
		remote.Suspend()
		return nil, err
	}
	if err := remote.Record(); err != nil {
		s.log.Warn("a mount's session can't be recorded, so it caches nothing", "client", client.Holder, "mount", client.Name, "error", err)
	}
	s.log.Info("a mount has connected", "client", client.Holder, "mount", client.Name)
	return s, nil
}

func (h *Host) checkRoom(holder string) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.room(holder)
}

// room needs h.mu.
func (h *Host) room(holder string) error {
	own := 0
	for _, s := range h.sessions {
		if s.Client.Holder == holder {
			own++
		}
	}
	// A peer that has none yet may use the last half of the sessions.
	switch limit := h.limits.sessions; {
	case own >= maxSessionsPerPeer:
		return &refusal{reason: fmt.Sprintf("this machine has %d mounts, which is the limit", own)}
	case len(h.sessions) >= limit || own > 0 && len(h.sessions) >= limit/2:
		return &refusal{reason: fmt.Sprintf("there are %d mounts, which is all that pool.memory allows", len(h.sessions))}
	}
	return nil
}
