package etcd

import (
	"context"
	"net"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"

	"github.com/basaltstore/basalt/grid/trust"
)

// fixedStatus is a member that stays in a state which a real one soon leaves.
type fixedStatus struct {
	pb.UnimplementedMaintenanceServer
	status *pb.StatusResponse
}

func (f *fixedStatus) Status(context.Context, *pb.StatusRequest) (*pb.StatusResponse, error) {
	return f.status, nil
}

func TestALearnerAtAVotersAddressDoesNotCount(t *testing.T) {
	for learner, spare := range map[bool]int{false: 0, true: -1} {
		listener, server := must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
		pb.RegisterMaintenanceServer(server, &fixedStatus{status: &pb.StatusResponse{Leader: 1, IsLearner: learner}})
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(server.Stop)
		c := external(t, trust.ExternalEtcd{Endpoints: []string{"http://" + listener.Addr().String()}})
		if report := c.Report(t.Context()); report.Spare() != spare {
			t.Errorf("learner %v: the report is %+v", learner, report)
		}
	}
}
