package server

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
	"github.com/basaltstore/basalt/firmware-hooks/monitor"
	"github.com/basaltstore/basalt/grid/link"
)

// hardwareService carries the calls about one node's drives, in JSON.
const hardwareService link.Service = "hardware"

// The first three are the methods of a monitor.Chassis. The last is an admin.DriveNamer.
const (
	lookPath  = "/v1/look"
	awaitPath = "/v1/await"
	orderPath = "/v1/order"
	namePath  = "/v1/name"
)

const (
	lookPatience = 2*chassis.LookInterval + time.Second
	// healthPatience allows for a drive that must spin up before it tells its health.
	healthPatience = time.Minute
)

// outcome is a reply that keeps the kind of a failure, on which the admin's HTTP status depends.
type outcome[Reply any] struct {
	Reply   Reply      `json:"reply"`
	Failure string     `json:"failure,omitempty"`
	Code    fault.Code `json:"code,omitempty"`
}

func answerAboutDrives[Request, Reply any](answer func(context.Context, Request) (Reply, error)) http.Handler {
	return link.Answer(func(ctx context.Context, _ link.Peer, request Request) (outcome[Reply], error) {
		reply, err := answer(ctx, request)
		if err != nil {
			return outcome[Reply]{Failure: err.Error(), Code: fault.CodeOf(err)}, nil
		}
		return outcome[Reply]{Reply: reply}, nil
	})
}

// watchOwnDrives runs this node's chassis, and offers it to whichever node is the head.
func (m *member) watchOwnDrives() {
	m.hardware = m.node.Dialer().Client(hardwareService)
	mux := http.NewServeMux()
	mux.Handle(lookPath, answerAboutDrives(func(ctx context.Context, roster chassis.Roster) (chassis.View, error) {
		m.daemon.poolID.Store(&roster.Pool) // for the hooks
		return m.chassis.Look(ctx, roster)
	}))
	mux.Handle(awaitPath, answerAboutDrives(func(ctx context.Context, _ nothing) (nothing, error) { return nothing{}, m.chassis.Await(ctx) }))
	mux.Handle(orderPath, answerAboutDrives(func(ctx context.Context, order chassis.Order) (nothing, error) {
		return nothing{}, m.chassis.Do(ctx, order)
	}))
	mux.Handle(namePath, answerAboutDrives(func(_ context.Context, change api.DriveChange) (api.DriveChange, error) {
		return m.nameOwnDrives(change)
	}))
	m.node.Port().HandleHTTP(hardwareService, link.Nodes, mux)
	m.daemon.spawn(m.chassis.Run)
}

func (m *member) nameOwnDrives(change api.DriveChange) (api.DriveChange, error) {
	return admin.NameOwnDrives(m.node.Name(), m.daemon.latest.Load(), m.chassis.MemberPaths(), change)
}

// nameDrives is an admin.DriveNamer.
func (m *member) nameDrives(ctx context.Context, node string, change api.DriveChange) (api.DriveChange, error) {
	if node == m.node.Name() {
		return m.nameOwnDrives(change)
	}
	return askAboutDrives[api.DriveChange](ctx, remoteChassis{m.hardware, node}, namePath, reportPatience, change)
}

// remoteChassis is the chassis of another node.
type remoteChassis struct {
	client *link.Client
	node   string
}

func (m *member) reachChassis(node string) monitor.Chassis { return remoteChassis{m.hardware, node} }

func (r remoteChassis) Look(ctx context.Context, roster chassis.Roster) (chassis.View, error) {
	return askAboutDrives[chassis.View](ctx, r, lookPath, lookPatience, roster)
}

func (r remoteChassis) Await(ctx context.Context) error {
	_, err := askAboutDrives[nothing](ctx, r, awaitPath, lookPatience, nothing{})
	return err
}

func (r remoteChassis) Do(ctx context.Context, order chassis.Order) error {
	patience := lookPatience
	if order.Action == chassis.Vet || order.Action == chassis.Examine || order.Action == chassis.Release {
		patience = healthPatience
	}
	_, err := askAboutDrives[nothing](ctx, r, orderPath, patience, order)
	return err
}

func askAboutDrives[Reply, Request any](ctx context.Context, r remoteChassis, path string, patience time.Duration, request Request) (Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answer, err := link.Call[outcome[Reply]](ctx, r.client, r.node, path, request)
	switch {
	case err != nil:
		err = fault.Newf(fault.Unavailable, "the node %s gives no answer about its drives: %v", r.node, err)
	case answer.Failure != "" && answer.Code != 0:
		err = fault.New(answer.Code, answer.Failure)
	case answer.Failure != "":
		err = errors.New(answer.Failure)
	}
	return answer.Reply, err
}
