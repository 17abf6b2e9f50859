package etcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
)

// member is a member of the embedded cluster.
type member struct {
	id      uint64
	name    string // empty until it has started
	peerURL string
	learner bool
}

func (m member) label() string { return cmp.Or(m.name, strconv.FormatUint(m.id, 16)) }

func (m member) clientAddress() string {
	return portAfter(strings.TrimPrefix(m.peerURL, "https://"), clientPort-peerPort)
}

func decodeMembers(list []*pb.Member) (members []member) {
	for _, m := range list {
		members = append(members, member{m.ID, m.Name, strings.Join(m.PeerURLs, ","), m.IsLearner})
	}
	return members
}

func voters(members []member) []member {
	return slices.DeleteFunc(slices.Clone(members), func(m member) bool { return m.learner })
}

// listMembers is linearizable, so its success shows that there is a quorum.
func (c *client) listMembers(ctx context.Context) ([]member, error) {
	reply, err := call(ctx, c, repeatable, func(ctx context.Context, conn *grpc.ClientConn) (*pb.MemberListResponse, error) {
		return pb.NewClusterClient(conn).MemberList(ctx, &pb.MemberListRequest{Linearizable: true})
	})
	return decodeMembers(reply.GetMembers()), err
}

func (c *client) addLearner(ctx context.Context, peerURL string) ([]member, error) {
	reply, err := call(ctx, c, atMostOnce, func(ctx context.Context, conn *grpc.ClientConn) (*pb.MemberAddResponse, error) {
		return pb.NewClusterClient(conn).MemberAdd(ctx, &pb.MemberAddRequest{PeerURLs: []string{peerURL}, IsLearner: true})
	})
	return decodeMembers(reply.GetMembers()), err
}

func (c *client) promote(ctx context.Context, id uint64) error {
	_, err := call(ctx, c, atMostOnce, func(ctx context.Context, conn *grpc.ClientConn) (*pb.MemberPromoteResponse, error) {
		return pb.NewClusterClient(conn).MemberPromote(ctx, &pb.MemberPromoteRequest{ID: id})
	})
	return err
}

func (c *client) move(ctx context.Context, id uint64, peerURL string) error {
	_, err := call(ctx, c, repeatable, func(ctx context.Context, conn *grpc.ClientConn) (*pb.MemberUpdateResponse, error) {
		return pb.NewClusterClient(conn).MemberUpdate(ctx, &pb.MemberUpdateRequest{ID: id, PeerURLs: []string{peerURL}})
	})
	return err
}

func (c *client) remove(ctx context.Context, id uint64) error {
	_, err := call(ctx, c, repeatable, func(ctx context.Context, conn *grpc.ClientConn) (*pb.MemberRemoveResponse, error) {
		return pb.NewClusterClient(conn).MemberRemove(ctx, &pb.MemberRemoveRequest{ID: id})
	})
	if errors.Is(err, rpctypes.ErrMemberNotFound) {
		return nil
	}
	return err
}

// Report is etcd's health as this node sees it.
type Report struct {
	External bool
	// Voters are the voting members as last known, by name. Of the user's own cluster they are the endpoints.
	Voters []Voter
	// Problem says why this node's member can't run or take its place, if that is so.
	Problem error
}

// Voter is a voting member.
type Voter struct {
	Name              string // of its node
	Reachable, Leader bool
	// Leaderless says that it answers, and knows of no leader. After a partition that can last for seconds.
	Leaderless bool
}

// Spare returns how many more voters can be lost. It is negative without a quorum.
func (r Report) Spare() int {
	spare := -(len(r.Voters)/2 + 1)
	for _, v := range r.Voters {
		if v.Reachable && !v.Leaderless {
			spare++
		}
	}
	return spare
}

// Report asks every voter whether it is there. It takes one attempt at most.
// Calls then go last to one that was silent, which saves them an attempt in a failover.
func (c *Cluster) Report(ctx context.Context) Report {
	c.mu.Lock()
	report, members := Report{External: c.config.external(), Problem: c.problem}, voters(c.members)
	c.mu.Unlock()
	endpoints, byAddress := c.client.current(), map[string]*Voter{}
	ctx, cancel := context.WithTimeout(ctx, c.config.Attempt)
	defer cancel()
	var group sync.WaitGroup
	for _, e := range endpoints {
		v := &Voter{Name: e.address}
		byAddress[e.address] = v
		if !report.External && !slices.ContainsFunc(members, func(m member) bool { return m.clientAddress() == e.address }) {
			continue
		}
		group.Go(func() {
			start := time.Now()
			ctx, _ := e.authorize(ctx, c.client.user, c.client.password) // Without a token, the call fails or needs none.
			reply, err := e.status(ctx)
			v.Reachable = err == nil || refusal(err, false) != nil || staleToken(err)
			v.Leader = err == nil && reply.Leader == reply.GetHeader().GetMemberId()
			v.Leaderless = err == nil && reply.Leader == 0
			// What answers at a voter's address may be its successor, which has yet to get a vote.
			v.Reachable = v.Reachable && !reply.GetIsLearner()
			if !v.Reachable && !errors.Is(ctx.Err(), context.Canceled) {
				c.client.demote(e, start)
			}
		})
	}
	group.Wait()
	for _, m := range members {
		v := *cmp.Or(byAddress[m.clientAddress()], &Voter{})
		v.Name = m.label()
		report.Voters = append(report.Voters, v)
	}
	for _, v := range byAddress {
		if report.External {
			report.Voters = append(report.Voters, *v)
		}
	}
	slices.SortFunc(report.Voters, func(a, b Voter) int { return cmp.Compare(a.Name, b.Name) })
	return report
}

// RemoveMember takes a node's member, if it has one, out of the embedded cluster, unless the rest would have
// no quorum. Remove the node from the registry first, or it adds itself again.
func (c *Cluster) RemoveMember(ctx context.Context, node string) error {
	id, err := c.spareMember(ctx, node)
	if err != nil || id == 0 {
		return err
	}
	return c.client.remove(ctx, id)
}

// CanSpare fails unless the embedded cluster would have a quorum without a node's member.
func (c *Cluster) CanSpare(ctx context.Context, node string) error {
	_, err := c.spareMember(ctx, node)
	return err
}

// spareMember returns the id of a node's member, or zero if it has none. It fails if the quorum needs that member.
func (c *Cluster) spareMember(ctx context.Context, node string) (uint64, error) {
	if c.config.external() {
		return 0, nil
	}
	members, err := c.client.listMembers(ctx)
	i := slices.IndexFunc(members, func(m member) bool { return m.name == node })
	if err != nil || i < 0 {
		return 0, err
	}
	c.setMembers(members)
	rest := c.Report(ctx)
	rest.Voters = slices.DeleteFunc(rest.Voters, func(v Voter) bool { return v.Name == node })
	if rest.Spare() < 0 {
		return 0, fmt.Errorf("without node %s, too few of etcd's voters would be reachable: bring the others back first", node)
	}
	return members[i].id, nil
}

func (c *Cluster) setMembers(members []member) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.members = members
}
