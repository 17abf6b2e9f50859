package etcd

import (
	"context"
	"errors"
	"io"
	"strings"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/basaltstore/basalt/grid/kv"
)

// prefixEnd returns the first key after all those with a prefix. To etcd a single zero byte means no end.
func prefixEnd(prefix string) []byte {
	for end := []byte(prefix); len(end) > 0; end = end[:len(end)-1] {
		if end[len(end)-1]++; end[len(end)-1] != 0 {
			return end
		}
	}
	return []byte{0}
}

func encodeTxn(txn kv.Txn) *pb.TxnRequest {
	request := &pb.TxnRequest{}
	for _, u := range txn.If {
		request.Compare = append(request.Compare, &pb.Compare{Key: []byte(u.Key), Target: pb.Compare_MOD,
			Result: pb.Compare_EQUAL, TargetUnion: &pb.Compare_ModRevision{ModRevision: int64(u.Revision)}})
	}
	for _, w := range txn.Write {
		op := &pb.RequestOp{Request: &pb.RequestOp_RequestPut{
			RequestPut: &pb.PutRequest{Key: []byte(w.Key), Value: w.Value, Lease: int64(w.Lease)}}}
		if w.Delete {
			op.Request = &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{Key: []byte(w.Key)}}
		}
		request.Success = append(request.Success, op)
	}
	for _, span := range txn.Read {
		read := &pb.RangeRequest{Key: []byte(span.Key)}
		if span.Prefix {
			read.RangeEnd = prefixEnd(span.Key)
		}
		op := &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: read}}
		request.Success, request.Failure = append(request.Success, op), append(request.Failure, op)
	}
	return request
}

func (c *client) Do(ctx context.Context, txn kv.Txn) (kv.Result, error) {
	request := encodeTxn(txn)
	if len(txn.Write)+len(txn.Read) == 0 {
		// etcd answers a transaction without operations from the member's own, possibly old, state.
		for _, u := range txn.If {
			request.Success = append(request.Success, &pb.RequestOp{Request: &pb.RequestOp_RequestRange{
				RequestRange: &pb.RangeRequest{Key: []byte(u.Key), CountOnly: true}}})
		}
	}
	reply, err := call(ctx, c, len(txn.Write) == 0, func(ctx context.Context, conn *grpc.ClientConn) (*pb.TxnResponse, error) {
		return pb.NewKVClient(conn).Txn(ctx, request)
	})
	if err != nil {
		return kv.Result{}, err
	}
	result := kv.Result{Succeeded: reply.Succeeded, Revision: kv.Revision(reply.GetHeader().GetRevision())}
	for _, response := range reply.Responses {
		for _, e := range response.GetResponseRange().GetKvs() {
			result.Entries = append(result.Entries,
				kv.Entry{Key: string(e.Key), Value: e.Value, Revision: kv.Revision(e.ModRevision), Lease: kv.Lease(e.Lease)})
		}
	}
	return result, nil
}

// Grant may leave a second lease behind, which has no keys and expires.
func (c *client) Grant(ctx context.Context, ttl time.Duration) (kv.Lease, error) {
	reply, err := call(ctx, c, repeatable, func(ctx context.Context, conn *grpc.ClientConn) (*pb.LeaseGrantResponse, error) {
		return pb.NewLeaseClient(conn).LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: int64((ttl + time.Second - 1) / time.Second)})
	})
	return kv.Lease(reply.GetID()), err
}

func (c *client) KeepAlive(ctx context.Context, lease kv.Lease) error {
	reply, err := call(ctx, c, repeatable, func(ctx context.Context, conn *grpc.ClientConn) (*pb.LeaseKeepAliveResponse, error) {
		stream, err := pb.NewLeaseClient(conn).LeaseKeepAlive(ctx)
		if err != nil {
			return nil, err
		}
		// After io.EOF, Recv has the cause.
		if err := stream.Send(&pb.LeaseKeepAliveRequest{ID: int64(lease)}); err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		return stream.Recv()
	})
	if err == nil && reply.TTL <= 0 {
		return kv.ErrNoLease
	}
	return err
}

func (c *client) Revoke(ctx context.Context, lease kv.Lease) error {
	_, err := call(ctx, c, repeatable, func(ctx context.Context, conn *grpc.ClientConn) (*pb.LeaseRevokeResponse, error) {
		return pb.NewLeaseClient(conn).LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: int64(lease)})
	})
	if errors.Is(err, kv.ErrNoLease) {
		return nil
	}
	return err
}

// Wait opens a new watch for each attempt, since a quiet watch looks the same as a frozen member.
func (c *client) Wait(ctx context.Context, prefix string, after kv.Revision) error {
	request := &pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: &pb.WatchCreateRequest{
		Key: []byte(prefix), RangeEnd: prefixEnd(prefix), StartRevision: int64(after) + 1}}}
	for {
		changed, err := call(ctx, c, repeatable, func(ctx context.Context, conn *grpc.ClientConn) (bool, error) {
			return watch(ctx, conn, request)
		})
		if changed || err != nil {
			return err
		}
	}
}

// watch reports whether there is a change before the context ends.
func watch(ctx context.Context, conn *grpc.ClientConn, request *pb.WatchRequest) (bool, error) {
	stream, err := pb.NewWatchClient(conn).Watch(ctx)
	if err != nil {
		return false, err
	}
	if err := stream.Send(request); err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	for created := false; ; created = true {
		reply, err := stream.Recv()
		deadline, _ := ctx.Deadline()
		switch {
		case err != nil && created && (ctx.Err() != nil || time.Until(deadline) < retryPause):
			return false, nil
		case err != nil:
			return false, err
		case len(reply.Events) > 0 || reply.CompactRevision != 0:
			return true, nil
		case reply.Canceled && strings.Contains(reply.CancelReason, "etcdserver: "):
			// Some versions of etcd call an expired token a denied permission here.
			return false, rpctypes.ErrGRPCInvalidAuthToken
		case reply.Canceled:
			return false, status.Error(codes.Unavailable, "the watch was canceled: "+reply.CancelReason)
		}
	}
}
