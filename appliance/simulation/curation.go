package simulation

import (
	"context"
	"log/slog"

	"github.com/basaltstore/basalt/appliance/chunks"
	"github.com/basaltstore/basalt/appliance/ilm"
	"github.com/basaltstore/basalt/appliance/ilm/curator"
)

// curate gives ILM a new rule, and has it move every version while the clients work.
// No placement has less than the pool's parity, so the clients' models don't change.
func (w *world) curate(ctx context.Context, n *node) error {
	placement := chunks.Placement{Data: 1 + w.random.IntN(2), Parity: w.parity + w.random.IntN(min(w.parity, 2))}
	w.trace.note("move", "to %d+%d", placement.Data, placement.Parity)
	policy := ilm.Default()
	policy.Rules = []ilm.Rule{{Name: "all", Ingest: pick(w.random, ilm.Balanced, ilm.DualCommit), Steps: []ilm.Step{{Placement: ilm.Placement{Placement: placement}}}}}
	n.Objects.SetPolicy(policy)
	err := curator.New(curator.Config{
		Catalog: n.Catalog, Objects: n.Objects, Clouds: n.Clouds, Activity: func() uint64 { return 0 }, Log: slog.New(slog.NewTextHandler(w.trace, nil)),
	}).Scan(ctx)
	if err != nil && len(w.harmed) > 0 && !w.machine.PowerIsCut() { // the placement may lack drives
		w.trace.note("move put off", "%v", err)
		return nil
	}
	return err
}
