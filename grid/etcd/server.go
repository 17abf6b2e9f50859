package etcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/embed"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/basaltstore/basalt/grid/trust"
)

const (
	clientPort = 1 // after grid.listen
	peerPort   = 2

	certificateFile = "tls.pem"

	// Only the last minutes' history is kept, so the database stays far below this.
	quotaBytes = 2 << 30
	// etcd keeps this many entries of its log in memory, and half as many again. Each may be a root.
	entriesPerSnapshot = 128
	stopTimeout        = 30 * time.Second
)

// portAfter returns the address of one of etcd's ports, given a node's.
func portAfter(address string, offset int) string {
	host, port, _ := net.SplitHostPort(address)
	number, _ := strconv.Atoi(port)
	return net.JoinHostPort(host, strconv.Itoa(number+offset))
}

func (c Config) peerURL() string { return "https://" + portAfter(c.Address, peerPort) }

// bootstrap is how a member without data finds its cluster. A member with data ignores it.
type bootstrap struct {
	members string // as NAME=URL,NAME=URL
	token   string // set to found a cluster, and makes its id unique
}

// writeTLS stores the credentials with which a member calls the others. etcd takes them only as files.
func (k *keys) writeTLS() (transport.TLSInfo, error) {
	c := k.config
	// A node's certificate names no address, so that the node can move.
	info := transport.TLSInfo{CertFile: c.path(certificateFile), KeyFile: c.path(certificateFile), TrustedCAFile: c.path("authority.pem"), ServerName: trust.NodeHost}
	return info, errors.Join(k.writeCertificate(), trust.WriteFile(info.TrustedCAFile, encodePEM("CERTIFICATE", c.Identity.Authority)))
}

func (c Config) embedded(from bootstrap, g *guard) (_ *embed.Config, err error) {
	inner := func(port int) []url.URL { return []url.URL{{Scheme: "unix", Host: g.socket(port)}} }
	outer := func(port int) []url.URL { return []url.URL{{Scheme: "https", Host: portAfter(c.Address, port)}} }
	e := embed.NewConfig()
	e.Name, e.Dir = c.Identity.Name, c.path(dataFolder)
	e.ListenClientUrls, e.AdvertiseClientUrls = inner(clientPort), outer(clientPort)
	e.ListenPeerUrls, e.AdvertisePeerUrls = inner(peerPort), outer(peerPort)
	e.InitialCluster, e.ClusterState = from.members, embed.ClusterStateFlagExisting
	if from.members == "" {
		e.InitialCluster = e.Name + "=" + c.peerURL()
	}
	if from.token != "" {
		e.InitialClusterToken, e.ClusterState = from.token, embed.ClusterStateFlagNew
	}
	e.TickMs, e.ElectionMs = uint(c.Heartbeat.Milliseconds()), uint(c.Election.Milliseconds())
	e.AutoCompactionMode, e.AutoCompactionRetention, e.QuotaBackendBytes = embed.CompactorModePeriodic, "1m", quotaBytes
	e.SnapshotCount, e.SnapshotCatchUpEntries = entriesPerSnapshot, entriesPerSnapshot/2
	e.MaxSnapFiles, e.MaxWalFiles = 2, 2
	// One learner at a time makes the nodes take turns. The strict check would admit none within seconds
	// of another, or while a member is down. A learner can't cost the quorum, and RemoveMember has its own check.
	e.MaxLearners, e.StrictReconfigCheck = 1, false
	e.EnableGRPCGateway, e.TlsMinVersion = false, "TLS1.3"
	e.GRPCAdditionalServerOptions = []grpc.ServerOption{grpc.ChainUnaryInterceptor(recoverCall), grpc.ChainStreamInterceptor(recoverStream)}
	e.PeerTLSInfo, err = g.keys.writeTLS()
	return e, err
}

// A member that has stopped, as it does when it is removed, closes its database under the calls in progress.
func recoverCall(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (_ any, err error) {
	defer recoverAs(&err)
	return handler(ctx, request)
}

func recoverStream(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handler grpc.StreamHandler) (err error) {
	defer recoverAs(&err)
	return handler(service, stream)
}

func recoverAs(err *error) {
	if cause := recover(); cause != nil {
		*err = status.Errorf(codes.Internal, "etcd failed: %v", cause)
	}
}

// server is a running member.
type server struct {
	*embed.Etcd
	guard    *guard
	election time.Duration
	life     context.Context // ends, with the cause, when the member fails or stops
}

// startServer starts a member, and doesn't wait for a quorum.
func startServer(c Config, k *keys, from bootstrap) (_ *server, err error) {
	g, err := openGuard(c, k)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			g.close()
			g.folder.Close()
		}
	}()
	config, err := c.embedded(from, g)
	if err = cmp.Or(err, c.checkDatabase(), c.checkLog()); err != nil {
		return nil, err
	}
	life, fail := context.WithCancelCause(context.Background())
	config.ZapLoggerBuilder = embed.NewZapLoggerBuilder(newLogger(c.Log, fail))
	s, started := &server{guard: g, election: c.Election, life: life}, make(chan *embed.Etcd)
	go func() {
		var err error
		defer func() {
			if err != nil {
				fail(err)
			}
		}()
		defer recoverAs(&err)
		e, err := embed.StartEtcd(config)
		if err != nil {
			return
		}
		select {
		case started <- e:
		case <-life.Done():
			e.Server.HardStop()
			e.Close()
		}
	}()
	select {
	case s.Etcd = <-started:
	case <-life.Done():
		return nil, context.Cause(life)
	}
	go func() {
		select {
		case err := <-s.Err():
			fail(errors.Join(errors.New("its port has closed"), err))
		case <-s.Server.StoppingNotify():
			fail(errors.New("it has stopped"))
		case <-life.Done():
			s.Server.HardStop()
		}
	}()
	return s, nil
}

// ready reports whether the member has been in touch with a quorum since it started.
func (s *server) ready() bool {
	select {
	case <-s.Server.ReadyNotify():
		return true
	default:
		return false
	}
}

// stop hands the leadership on, if that is quick, and ends the member.
func (s *server) stop() error {
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		_ = s.Server.TryTransferLeadershipOnShutdown() // Otherwise the others hold an election.
		s.guard.close()
		s.Close()
		s.guard.folder.Close()
	}()
	if s.ready() {
		select {
		case <-closed:
		case <-time.After(4 * s.election):
		}
	}
	go s.Server.HardStop() // Close waits for a quorum until then.
	select {
	case <-closed:
		return nil
	case <-time.After(stopTimeout):
		return fmt.Errorf("the embedded etcd hasn't stopped within %v", stopTimeout)
	}
}
