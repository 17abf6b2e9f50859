package simulation

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/node"
)

// CanSpareVote implements node.Departures. The simulated etcd is no node's, like the user's own.
func (*process) CanSpareVote(context.Context, string) error { return nil }

// RemoveVote implements node.Departures.
func (*process) RemoveVote(context.Context, string) error { return nil }

// Dismiss implements node.Departures. It takes as long as a node's last clients might, so that faults can strike meanwhile.
func (*process) Dismiss(ctx context.Context, _ string) { pause.For(ctx, lease) }

// StepDown implements node.Departures.
func (*process) StepDown(ctx context.Context, t *node.Takeover) error {
	candidates := t.Candidates()
	if len(candidates) == 0 {
		return errors.New("no other node can take over")
	}
	return moveHead(ctx, t, candidates[0])
}

func moveHead(ctx context.Context, t *node.Takeover, name string) error {
	ctx, cancel := context.WithTimeout(ctx, 10*lease)
	defer cancel()
	release, err := t.Ready(ctx, name)
	defer release()
	if err != nil {
		return err
	}
	return t.HandOver(ctx, name)
}
