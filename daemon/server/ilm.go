package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/basaltstore/basalt/appliance/jobs/scanner"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// manageLifecycle applies the ILM rules and the cloud pools, and runs the scan.
func (d *daemon) manageLifecycle(context.Context) error {
	core := d.core
	if err := core.Clouds.Set(d.Config.CloudTargets()); err != nil {
		return err
	}
	core.Objects.SetPolicy(d.Config.Policy())
	d.scanner = scanner.New(scanner.Config{
		Catalog: core.Catalog, Objects: core.Objects, Clouds: core.Clouds, Audit: d.audit, Log: d.log.Logger,
		Activity: func() uint64 { return core.Objects.Activity() + core.Chunks.Activity() },
		Removed:  d.tenantRemoved,
	})
	if !d.Salvage {
		d.spawn(d.scanner.Run)
	}
	if len(d.Config.Shortfalls) > 0 {
		d.log.Warn("some placements lack drives", "problems", d.Config.Shortfalls.Error())
	}
	d.onReload(func(next *config.Config) (func(), error) {
		return func() {
			if err := core.Clouds.Set(next.CloudTargets()); err != nil {
				d.log.Error("kept the old cloud pools", "error", err)
			}
			core.Objects.SetPolicy(next.Policy())
			d.scanner.Wake()
		}, nil
	})
	d.onStatus(func(status *api.Status) error {
		if p := d.scanner.Progress(); p.Running && p.Total > 0 || p.Failed > 0 {
			job := api.Job{Kind: "ilm", DoneBytes: p.Done, TotalBytes: p.Total, Paused: p.Paused}
			if p.Failed > 0 {
				job.Error = fmt.Sprintf("%d versions are left for the next scan; the last: %s", p.Failed, p.LastError)
			}
			status.Jobs = append(status.Jobs, job)
		}
		return nil
	})
	admin.Handle(d.api, api.RouteSimulate, d.simulate)
	return nil
}

// checkDeletions refuses rules that would delete stored versions sooner than those in force, and says how many.
func (d *daemon) checkDeletions(ctx context.Context, next *config.Config) error {
	losses, err := d.scanner.Losses(ctx, next.Policy(), next.HasTenant)
	if len(losses) == 0 || err != nil {
		return err
	}
	var lines []string
	for _, l := range losses {
		lines = append(lines, fmt.Sprintf("the rule %q would delete %d stored versions (%v) sooner than now, %d of them (%v) at once",
			l.Rule, l.Versions, config.Size(l.Bytes), l.DueVersions, config.Size(l.DueBytes)))
	}
	return errors.New(strings.Join(lines, "\n") + "\nIf that is meant, run `basalt reload --confirm-deletion`")
}

func (d *daemon) simulate(ctx context.Context, asked api.Simulate) (answer api.Simulation, _ error) {
	policy := d.core.Objects.Policy()
	if asked.Proposed {
		next, err := config.Load(d.Config.File)
		if err != nil {
			return answer, &api.Error{Status: http.StatusBadRequest, Message: err.Error()}
		}
		policy = next.Policy()
	}
	id, err := parseVersion(asked.Version)
	if err != nil {
		return answer, err
	}
	s, err := d.scanner.Simulate(ctx, policy, asked.Bucket, asked.Key, id)
	if err != nil {
		return answer, err
	}
	answer = api.Simulation{Version: s.Version.ID().String(), Current: s.Replaced == 0, Rule: s.Rule, Placement: s.Version.Placement, Steps: []api.Step{}}
	add := func(cause ilm.Cause, action, placement string) {
		due := cause.At <= record.TimeOf(d.core.Catalog.Now())
		answer.Steps = append(answer.Steps, api.Step{At: cause.At.Time(), Due: due, Action: action, Placement: placement, By: string(cause.Authority), Rule: cause.Rule})
	}
	for i, move := range s.Moves {
		if i == 0 || move.At < s.End.At {
			add(move.Cause, "place", move.To.String())
		}
		if move.To.Cloud != "" && s.Stays {
			answer.Note = "It stays on the drives: it is empty, is no regular file, or is under a customer's key."
		}
	}
	switch {
	case s.End.At == lifecycle.Never:
	case answer.Current && s.End.Authority == ilm.ByLifecycle:
		add(s.End, "expire", "")
	default:
		add(s.End, "delete", "")
	}
	return answer, nil
}
