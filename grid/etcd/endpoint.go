package etcd

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/basaltstore/basalt/grid/kv"
)

const maxReplyBytes = 16 << 20

// target is a member's host and port, and how to secure a connection to it.
type target struct {
	address  string
	security credentials.TransportCredentials
}

// endpoint is the connection to one member. It reconnects by itself.
type endpoint struct {
	address string
	conn    *grpc.ClientConn
	token   atomic.Pointer[string]
	// rank orders the endpoints, the lowest first. It is zero after a success, and a time after a failure.
	rank atomic.Int64
}

func newEndpoint(t target, attempt time.Duration) (*endpoint, error) {
	conn, err := grpc.NewClient("passthrough:///"+t.address,
		grpc.WithTransportCredentials(t.security), grpc.WithNoProxy(), grpc.WithDisableRetry(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 5 * attempt}),
		grpc.WithConnectParams(grpc.ConnectParams{MinConnectTimeout: 5 * attempt,
			Backoff: backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second}}))
	if err != nil {
		return nil, err
	}
	conn.Connect()
	return &endpoint{address: t.address, conn: conn}, nil
}

func (e *endpoint) ready() bool {
	state := e.conn.GetState()
	if state == connectivity.Idle {
		e.conn.Connect()
	}
	return state == connectivity.Ready
}

// whyDown returns why connecting failed, if it has. gRPC tells that only to a call, which then fails at once.
func (e *endpoint) whyDown(ctx context.Context) error {
	if e.conn.GetState() != connectivity.TransientFailure {
		return nil
	}
	if _, err := e.status(ctx); err != nil {
		return fmt.Errorf("%s: %s", e.address, status.Convert(err).Message())
	}
	return nil
}

func (e *endpoint) status(ctx context.Context) (*pb.StatusResponse, error) {
	return pb.NewMaintenanceClient(e.conn).Status(ctx, &pb.StatusRequest{})
}

// authorize adds the user's token to a call, and logs in if there is none.
func (e *endpoint) authorize(ctx context.Context, user, password string) (context.Context, error) {
	if user == "" {
		return ctx, nil
	}
	token := e.token.Load()
	if token == nil {
		reply, err := pb.NewAuthClient(e.conn).Authenticate(ctx, &pb.AuthenticateRequest{Name: user, Password: password})
		if err != nil && !is(err, rpctypes.ErrGRPCAuthNotEnabled) {
			return ctx, err
		}
		token = new(reply.GetToken())
		e.token.Store(token)
	}
	if *token == "" {
		return ctx, nil
	}
	return metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, *token), nil
}

// is compares etcd's errors by their text, as their codes differ between its versions.
func is(err error, kinds ...error) bool {
	for _, kind := range kinds {
		if err != nil && status.Convert(err).Message() == status.Convert(kind).Message() {
			return true
		}
	}
	return false
}

func staleToken(err error) bool {
	return is(err, rpctypes.ErrGRPCInvalidAuthToken, rpctypes.ErrGRPCAuthOldRevision, rpctypes.ErrGRPCUserEmpty)
}

// turnedAway reports whether a member has declined a request before proposing it, so that it can be sent again.
func turnedAway(err error) bool {
	return staleToken(err) || is(err, rpctypes.ErrGRPCNoLeader, rpctypes.ErrGRPCNotSupportedForLearner,
		rpctypes.ErrGRPCRequestTooManyRequests, rpctypes.ErrGRPCNotCapable)
}

// refusal returns the error for a request that no member would grant, or nil if another attempt may succeed.
func refusal(err error, hasUser bool) error {
	switch {
	case is(err, rpctypes.ErrGRPCLeaseNotFound):
		return kv.ErrNoLease
	case is(err, rpctypes.ErrGRPCUserEmpty) && !hasUser:
		return errors.New("etcd wants a user and a password")
	case turnedAway(err):
		return nil
	}
	switch status.Code(err) {
	case codes.InvalidArgument, codes.NotFound, codes.PermissionDenied, codes.ResourceExhausted,
		codes.FailedPrecondition, codes.OutOfRange, codes.Unimplemented, codes.Unauthenticated:
		return rpctypes.Error(err)
	}
	return nil
}
