package etcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

const (
	// A member that fails this often in a row is replaced, if the others have a quorum.
	maxFailures = 3
	// For this many election timeouts another node's learner may keep this node waiting, and for as many a
	// member must run before its failures are forgotten.
	patience = 60
)

// tender keeps this node's member running and in its place. Only its own goroutine uses its fields.
type tender struct {
	*Cluster
	registry *registry.Registry
	record   record
	peers    []trust.Peer

	server   *server
	started  time.Time
	failures int

	rival      uint64 // the learner that this node waits for
	rivalSince time.Time
}

func (t *tender) run(ctx context.Context) error {
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { t.keepPeersAlive(ctx) })
	for ctx.Err() == nil {
		err := t.keepRunning()
		t.learnLocally()
		step, cancel := context.WithTimeout(ctx, 3*t.config.Attempt)
		settled, stepErr := t.step(step)
		cancel()
		if passing(stepErr) {
			stepErr = nil
		}
		err = cmp.Or(err, stepErr)
		t.setProblem(err)
		if settled || err != nil {
			pause.For(ctx, 2*t.config.Election)
		} else {
			pause.For(ctx, t.config.Heartbeat)
		}
	}
	return t.stopServer()
}

// passing reports whether a step only has to be tried again. A missing quorum shows in the report's voters.
// A member "isn't found" if it is added within a second of its removal, as its id is made from the time.
func passing(err error) bool {
	return errors.Is(err, kv.ErrUnavailable) || errors.Is(err, rpctypes.ErrTooManyLearners) ||
		errors.Is(err, rpctypes.ErrMemberLearnerNotReady) || errors.Is(err, rpctypes.ErrMemberNotFound)
}

func (t *tender) setProblem(err error) {
	t.mu.Lock()
	old := t.problem
	t.problem = err
	t.mu.Unlock()
	if err != nil && (old == nil || old.Error() != err.Error()) {
		t.config.Log.Error("this node's member of etcd has a problem", "error", err)
	}
}

func (t *tender) startServer(from bootstrap) (err error) {
	if t.server, err = startServer(t.config, t.keys, from); err != nil {
		// A port that is taken, or a name that doesn't resolve, says nothing against the data.
		if !errors.As(err, new(*net.OpError)) && !errors.As(err, new(*net.DNSError)) {
			t.failures++
		}
		return fmt.Errorf("starting the embedded etcd: %w", err)
	}
	t.started = time.Now()
	return nil
}

func (t *tender) stopServer() error {
	s := t.server
	if t.server = nil; s == nil {
		return nil
	}
	return s.stop()
}

// keepRunning starts the member that the disk has, which needs no other node, and records it once it is ready.
func (t *tender) keepRunning() error {
	if t.server != nil && t.server.life.Err() != nil {
		t.failures++
		return errors.Join(fmt.Errorf("the embedded etcd: %w", context.Cause(t.server.life)), t.stopServer())
	}
	if t.server == nil && (t.record.Founding != "" || t.record.Member != 0 && t.config.hasData()) {
		if err := t.startServer(bootstrap{token: t.record.Founding}); err != nil {
			return err
		}
	}
	if t.server == nil {
		return nil
	}
	if time.Since(t.started) > patience*t.config.Election {
		t.failures = 0
	}
	// A founder is recorded at once, so that it can never found a second cluster after losing its data.
	r := record{Member: uint64(t.server.Server.MemberID())}
	if r == t.record || t.record.Founding == "" && !t.server.ready() {
		return nil
	}
	if err := t.config.saveRecord(r); err != nil {
		return err
	}
	t.record = r
	return nil
}

// learnLocally takes the members from this node's own, until a quorum has told them.
func (t *tender) learnLocally() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.server == nil || t.members != nil {
		return
	}
	for _, m := range t.server.Server.Cluster().Members() {
		t.members = append(t.members, member{uint64(m.ID), m.Name, strings.Join(m.PeerURLs, ","), m.IsLearner})
	}
}

// follow points the client at the voters, this node first. While their list isn't current, any node may be one.
func (t *tender) follow(current bool) error {
	var addresses []string
	t.mu.Lock()
	for _, m := range voters(t.members) {
		addresses = append(addresses, m.clientAddress())
	}
	t.mu.Unlock()
	own := portAfter(t.config.Address, clientPort)
	if !current || slices.Contains(addresses, own) {
		addresses = slices.Insert(addresses, 0, own)
	}
	for _, peer := range t.peers {
		if !current {
			addresses = append(addresses, portAfter(peer.Address, clientPort))
		}
	}
	var targets []target
	for _, address := range addresses {
		targets = append(targets, target{address, t.security})
	}
	return t.client.setTargets(targets)
}

// step makes at most one change to the membership, and reports whether none was needed.
func (t *tender) step(ctx context.Context) (settled bool, _ error) {
	members, err := t.client.listMembers(ctx)
	if err != nil {
		return false, errors.Join(err, t.follow(false))
	}
	t.setMembers(members)
	if err := t.follow(true); err != nil {
		return false, err
	}
	nodes, err := t.registry.Nodes(ctx)
	if err != nil {
		return false, err
	}
	if peers := registry.Roster(nodes); len(peers) > 0 {
		t.peers = peers
	}
	wanted := deservesVote(t.config.Identity.Name, nodes, members)
	i := slices.IndexFunc(members, func(m member) bool { return t.server != nil && m.id == uint64(t.server.Server.MemberID()) })
	if i >= 0 {
		return t.tendOwn(ctx, members[i], wanted)
	}
	if t.record.Member != 0 && t.config.hasData() && t.failures < maxFailures &&
		slices.ContainsFunc(members, func(m member) bool { return m.id == t.record.Member }) {
		return false, nil // It is about to be started again.
	}
	if err := t.stopServer(); err != nil {
		return false, err
	}
	key := t.config.Identity.KeyFingerprint()
	if !slices.ContainsFunc(nodes, func(n registry.Node) bool { return n.Name == t.config.Identity.Name && n.Key == key }) {
		// The member with this name, if any, is another machine's.
		return true, errors.Join(registry.ErrNotMember, t.discardIfRemoved(members))
	}
	return t.takePlace(ctx, members, wanted)
}

// tendOwn looks after a member that is running.
func (t *tender) tendOwn(ctx context.Context, own member, wanted bool) (settled bool, _ error) {
	switch {
	case own.peerURL != t.config.peerURL():
		return false, t.client.move(ctx, own.id, t.config.peerURL())
	case !own.learner && !wanted && slices.ContainsFunc(t.peers, func(p trust.Peer) bool { return p.Name == own.name }):
		return t.giveUpVote(ctx, own)
	case !own.learner:
		return true, t.regainSpace(ctx)
	case !wanted:
		// As the only learner, it can't be overtaken between this check and its promotion.
		return false, t.client.remove(ctx, own.id)
	case t.record.Member != own.id:
		return false, nil
	}
	if err := t.client.promote(ctx, own.id); err != nil {
		return false, err
	}
	t.config.Log.Info("this node votes in etcd")
	return false, nil
}

// discardIfRemoved sets the data aside if a quorum has said that its member is no more.
func (t *tender) discardIfRemoved(members []member) error {
	if slices.ContainsFunc(members, func(m member) bool { return m.id == t.record.Member }) ||
		t.record == (record{}) && !t.config.hasData() {
		return nil
	}
	if err := t.config.setDataAside(t.record); err != nil {
		return err
	}
	t.record = record{}
	return nil
}

// takePlace runs when this node has no working member. A member that has lost its data would break its
// promises to the others, so any that it had is removed, and it starts again as a new one.
func (t *tender) takePlace(ctx context.Context, members []member, wanted bool) (settled bool, _ error) {
	for _, m := range members {
		if m.id == t.record.Member || m.name == t.config.Identity.Name || m.peerURL == t.config.peerURL() {
			if !m.learner && len(voters(members)) < 3 {
				return false, nil // The quorum that has just answered was this member's too, so its data is needed.
			}
			t.config.Log.Info("replacing this node's member of etcd, whose data is lost or unusable")
			return false, t.client.remove(ctx, m.id)
		}
	}
	if err := t.discardIfRemoved(members); err != nil || !wanted {
		return true, err
	}
	if i := slices.IndexFunc(members, func(m member) bool { return m.learner }); i >= 0 {
		return false, t.waitFor(ctx, members[i])
	}
	if err := t.checkPorts(); err != nil {
		return false, err
	}
	members, err := t.client.addLearner(ctx, t.config.peerURL())
	if err != nil {
		return false, err
	}
	var names []string
	for _, m := range members {
		if m.peerURL == t.config.peerURL() {
			m.name = t.config.Identity.Name
		}
		names = append(names, m.label()+"="+m.peerURL)
	}
	t.failures = 0
	from := bootstrap{members: strings.Join(names, ",")}
	if t.startServer(from) == nil {
		return false, nil
	}
	// The member that it asked for the list may not have heard of it yet.
	pause.For(ctx, t.config.Election)
	return false, t.startServer(from)
}

// waitFor lets another node's learner have its turn, and removes one whose node seems to have died during it.
func (t *tender) waitFor(ctx context.Context, learner member) error {
	if t.rival != learner.id {
		t.rival, t.rivalSince = learner.id, time.Now()
	}
	if time.Since(t.rivalSince) < patience*t.config.Election {
		return nil
	}
	return t.client.remove(ctx, learner.id)
}

// checkPorts keeps a node that can't run a member from taking the others' turn.
func (t *tender) checkPorts() error {
	for _, offset := range []int{clientPort, peerPort} {
		listener, err := net.Listen("tcp", portAfter(t.config.Address, offset))
		if err != nil && t.failures > 0 {
			return fmt.Errorf("a member of etcd that has failed may still hold its ports, so restart this node: %w", err)
		} else if err != nil {
			return fmt.Errorf("the embedded etcd needs the two ports after grid.listen: %w", err)
		}
		listener.Close()
	}
	return nil
}
