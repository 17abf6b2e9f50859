package simulation

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// anyPlacement has no less than the pool's parity, so a move doesn't change the clients' models.
func (w *world) anyPlacement() ilm.Placement {
	if w.cloud != nil && w.random.IntN(3) > 0 {
		return ilm.Placement{Cloud: cloudName}
	}
	return ilm.Placement{Placement: chunks.Placement{Data: 1 + w.random.IntN(2), Parity: w.parity + w.random.IntN(min(w.parity, 2))}}
}

func (w *world) placing(to ilm.Placement) *ilm.Policy {
	w.trace.note("move", "to %v", to)
	rules := ilm.Default()
	rules.Rules = []ilm.Rule{{Name: "all", Ingest: pick(w.random, ilm.Balanced, ilm.DualCommit), Steps: []ilm.Step{{Placement: to}}}}
	return rules
}

func (w *world) scan(ctx context.Context, n *node, rules *ilm.Policy) error {
	next := n.settings
	next.ILM = rules
	if err := n.core.Apply(next); err != nil {
		return err
	}
	return n.scanner.Scan(ctx)
}

// scanAll reaches every version, although the first scan may only finish one that a crash has interrupted.
func (w *world) scanAll(ctx context.Context, n *node, rules *ilm.Policy) error {
	return errors.Join(w.scan(ctx, n, rules), w.scan(ctx, n, rules))
}

// curate gives ILM a new rule, and has it move every version while the clients work.
func (w *world) curate(ctx context.Context, n *node) error {
	to := w.anyPlacement()
	mayFail := len(w.harmed) > 0 // the placement may lack drives
	if to.Cloud != "" {
		mayFail = w.random.IntN(4) == 0
		w.cloud.failing.Store(mayFail)
		defer w.cloud.failing.Store(false)
	}
	err := w.scan(ctx, n, w.placing(to))
	if err != nil && mayFail && !w.machine.PowerIsCut() {
		w.trace.note("move put off", "%v", err)
		return nil
	}
	return err
}

// tier moves every version to the cloud pool or back before the clients start, and finds it there.
func (w *world) tier(ctx context.Context, n *node) error {
	to := ilm.Placement{Cloud: pick(w.random, cloudName, cloudName, "")}
	err := w.scanAll(ctx, n, w.placing(to))
	for _, bucket := range buckets() {
		err = errors.Join(err, n.eachVersion(bucket, func(at objects.Call, v *record.Version) error {
			if to.Cloud == "" && v.Remote.Only || to.Cloud != "" && v.Content.Allocated() > 0 {
				return fmt.Errorf("%s/%s has not been moved to %v", bucket, at.Key, to)
			}
			return nil
		}))
	}
	return err
}
