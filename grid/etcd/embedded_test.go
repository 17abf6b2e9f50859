package etcd

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.uber.org/zap"
	"google.golang.org/grpc/connectivity"

	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/kv/kvtest"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

// patient returns a client that gives a busy machine time, since the contract allows no lost reply.
func patient(t *testing.T, config Config) *Cluster {
	config.ClientOnly, config.Attempt = true, time.Minute
	c := must(Open(config))
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

func TestOneEmbeddedMember(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 1)
	n := g.nodes[0]
	c := patient(t, n.Config)
	kvtest.Contract(t, c.Store())
	conn := c.client.current()[0].conn

	t.Run("WaitSurvivesCompaction", func(t *testing.T) {
		must(pb.NewKVClient(conn).Compact(g.ctx, &pb.CompactionRequest{Revision: int64(must(c.Store().Do(g.ctx, readAll())).Revision)}))
		check(t, c.Store().Wait(g.ctx, "/never written", 1))
	})
	t.Run("TheAlarmOfAFullDatabaseEnds", func(t *testing.T) {
		must(pb.NewMaintenanceClient(conn).Alarm(g.ctx,
			&pb.AlarmRequest{Action: pb.AlarmRequest_ACTIVATE, MemberID: must(n.loadRecord()).Member, Alarm: pb.AlarmType_NOSPACE}))
		eventually(t, "it takes writes", func() bool {
			_, err := c.Store().Do(g.ctx, kv.Txn{Write: []kv.Write{{Key: "/a"}}})
			return err == nil
		})
	})
	t.Run("ItIsNotFoundedTwice", func(t *testing.T) {
		if Found(n.Config) == nil {
			t.Error("founding again succeeded")
		}
	})
	t.Run("BothPortsAdmitOnlyNodes", func(t *testing.T) {
		client, roots := *n.Identity, x509.NewCertPool()
		client.Certificate = must(client.Issue(must(client.Key.Request()), "c", trust.RoleClient))
		roots.AddCert(must(x509.ParseCertificate(client.Authority)))
		for name, certificate := range map[string]tls.Certificate{"node": must(n.Identity.TLS()), "client": must(client.TLS()),
			"forged": must(must(n.Identity.NewNode("n0")).TLS()), "other grid": must(must(trust.NewGrid("p", "n0")).TLS()), "none": {}} {
			transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots, ServerName: trust.NodeHost,
				GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil }}}
			for _, port := range []int{clientPort, peerPort} {
				response, err := (&http.Client{Transport: transport}).Get("https://" + portAfter(n.Address, port) + "/version")
				if (err == nil) != (name == "node") {
					t.Errorf("%s, port +%d: %v", name, port, err)
				}
				if err == nil {
					response.Body.Close()
				}
			}
		}
	})
}

func TestNodesThatStartAtOnceFillTheVotersPlaces(t *testing.T) {
	for nodes, want := range map[int]int{4: 3, 6: 5} {
		g := newGrid(t, nodes)
		g.start(g.nodes[1:]...)
		for _, n := range g.nodes {
			g.settle(n, want)
			g.intact(n)
		}
		g.stop(g.nodes...)
	}
}

func TestTheClusterComesBackAfterAllHaveStopped(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 3)
	g.start(g.nodes[1:]...)
	g.settle(g.nodes[0], 3)
	g.stop(g.nodes[1:]...)
	eventually(t, "a member that answers but has no leader counts for nothing", func() bool {
		report := g.nodes[0].Report(g.ctx)
		return report.Voters[0].Reachable && report.Spare() == -2
	})
	if silent := g.nodes[0].client.current()[1:]; slices.ContainsFunc(silent, func(e *endpoint) bool { return e.rank.Load() == 0 }) {
		t.Error("a member that a report has found silent keeps its rank")
	}
	g.stop(g.nodes...)

	// Alone, a node starts, answers nothing, says why, and stops.
	alone := g.nodes[2]
	g.start(alone)
	eventually(t, "it knows the voters", func() bool { return len(alone.Report(g.ctx).Voters) == 3 })
	brief, cancel := context.WithTimeout(g.ctx, 200*time.Millisecond)
	defer cancel()
	if _, err := alone.Store().Do(brief, readAll()); !errors.Is(err, kv.ErrUnavailable) || alone.Report(g.ctx).Spare() >= 0 {
		t.Errorf("without a quorum: %v, %+v", err, alone.Report(g.ctx))
	}
	g.stop(alone)

	alone.Address = loopback()
	g.start(g.nodes...)
	g.settle(g.nodes[0], 3)
	g.intact(alone)
}

func TestAMemberWithoutUsableDataIsReplaced(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 3)
	g.start(g.nodes[1:]...)
	g.settle(g.nodes[1], 3)
	n := g.nodes[0]
	eventually(t, "it has stored its peers", func() bool { return len(must(n.Folder.Peers())) == 3 })
	damage := func(pattern string, offset int) error {
		path := must(filepath.Glob(filepath.Join(n.path(dataFolder), "member", pattern)))[0]
		file := must(os.OpenFile(path, os.O_WRONLY, 0))
		must(file.WriteAt(bytes.Repeat([]byte{7}, 1<<20), int64(offset)))
		return file.Close()
	}
	for harm, do := range map[string]func() error{
		"all is lost":                      func() error { return os.RemoveAll(n.path("")) },
		"the data is lost":                 func() error { return os.RemoveAll(n.path(dataFolder)) },
		"the database's pages are damaged": func() error { return damage("snap/db", 2*os.Getpagesize()) },
		"the log is damaged":               func() error { return damage("wal/*.wal", 0) },
	} {
		t.Log(harm)
		former := must(n.loadRecord()).Member
		g.stop(n)
		check(t, do())
		g.start(n)
		g.settle(g.nodes[1], 3, former)
		g.intact(n)
	}
}

func TestHistoryBeyondASnapshotReachesANewMemberAndSurvivesARestart(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 3)
	first := g.nodes[0]
	for range 2 * entriesPerSnapshot {
		must(first.registry().SetConfig(g.ctx, first.Identity.Secret, nil))
	}
	g.start(g.nodes[1:]...)
	g.settle(first, 3)
	g.stop(g.nodes...)
	g.start(g.nodes[1:]...)
	g.intact(g.nodes[2])
}

func TestLearnersThatCrashedBlockNobody(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 4)
	first, crashed, dead, waiting := g.nodes[0], g.nodes[1], g.nodes[2], g.nodes[3]
	addLearner := func(n *node) {
		eventually(t, "there is a learner", func() bool {
			_, _ = first.client.addLearner(g.ctx, n.peerURL())
			members := must(first.client.listMembers(g.ctx))
			return len(voters(members)) < len(members)
		})
	}
	addLearner(crashed)
	g.start(crashed)
	g.settle(first, 2)
	addLearner(dead)
	waiting.Election = 100 * time.Millisecond
	g.start(waiting)
	g.settle(first, 3)
}

func TestARemovedNodeStaysOutAndAnotherTakesItsPlace(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 4)
	first, down, removed := g.nodes[0], g.nodes[1], g.nodes[2]
	g.start(down, removed)
	g.settle(first, 3)
	g.stop(down)
	if err := first.RemoveMember(g.ctx, "n2"); err == nil || !strings.Contains(err.Error(), "too few") {
		t.Fatalf("removing one of the last two gave %v", err)
	}
	g.start(down, g.nodes[3])
	g.settle(first, 3)
	former := must(removed.loadRecord()).Member
	check(t, first.registry().RemoveNode(g.ctx, nodeNamed(t, first.registry(), "n2")))
	eventually(t, "it is removed", func() bool { return first.RemoveMember(g.ctx, "n2") == nil })
	g.settle(first, 3, former)
	ctx, cancel := context.WithTimeout(g.ctx, time.Second)
	defer cancel()
	if _, err := removed.Store().Do(ctx, readAll()); !errors.Is(err, kv.ErrUnavailable) {
		t.Errorf("a read by the removed node gave %v", err)
	}
}

func TestATakenPortIsReported(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 1)
	n := g.nodes[0]
	g.stop(n)
	listener := must(net.Listen("tcp", portAfter(n.Address, clientPort)))
	g.start(n)
	eventually(t, "it is reported", func() bool { return errors.As(n.Report(g.ctx).Problem, new(*net.OpError)) })
	listener.Close()
	g.intact(n)
}

func TestAFatalErrorEndsOnlyItsGoroutine(t *testing.T) {
	var failure error
	done := make(chan struct{})
	go func() {
		defer close(done)
		newLogger(slog.New(slog.DiscardHandler), func(err error) { failure = err }).Fatal("can't write", zap.Error(io.ErrShortWrite))
		t.Error("it went on")
	}()
	if <-done; failure == nil || failure.Error() != "can't write: short write" {
		t.Errorf("the failure is %v", failure)
	}
}

func nodeNamed(t *testing.T, r *registry.Registry, name string) registry.Node {
	t.Helper()
	nodes, err := r.Nodes(t.Context())
	check(t, err)
	node, _ := registry.State{Nodes: nodes}.Node(name)
	return node
}

func TestAnOpenConnectionEndsWhenItsNodeIsRemoved(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 2)
	first, second := g.nodes[0], g.nodes[1]
	c := patient(t, second.Config)
	revision := must(c.Store().Do(g.ctx, readAll())).Revision
	conn := c.client.current()[1].conn
	check(t, first.registry().RemoveNode(g.ctx, nodeNamed(t, first.registry(), "n1")))
	if !conn.WaitForStateChange(g.ctx, connectivity.Ready) {
		t.Fatal("the connection has stayed open")
	}
	ctx, cancel := context.WithTimeout(g.ctx, time.Second)
	defer cancel()
	if err := c.Store().Wait(ctx, "/", revision); err == nil {
		t.Error("the node is still told of changes")
	}
}
