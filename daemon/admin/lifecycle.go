package admin

import (
	"context"
	"net/http"
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/daemon/api"
)

func (s *Service) simulate(ctx context.Context, asked api.Simulate) (answer api.Simulation, _ error) {
	var policy *ilm.Policy // nil is the one in force
	if asked.Proposed {
		next, err := s.Config().Reread()
		if err != nil {
			return answer, &api.Error{Status: http.StatusBadRequest, Message: err.Error()}
		}
		policy = next.Policy()
	}
	id, err := parseVersion(asked.Version)
	if err != nil {
		return answer, err
	}
	foreseen, err := s.Core.Simulate(ctx, policy, asked.Bucket, asked.Key, id)
	if err != nil {
		return answer, err
	}
	answer = api.Simulation{Version: foreseen.Version.ID().String(), Current: foreseen.Replaced == 0, Rule: foreseen.Rule, Placement: foreseen.Version.Placement, Steps: []api.Step{}}
	add := func(cause ilm.Cause, action, placement string) {
		due := cause.At <= record.TimeOf(time.Now())
		answer.Steps = append(answer.Steps, api.Step{At: cause.At.Time(), Due: due, Action: action, Placement: placement, By: string(cause.Authority), Rule: cause.Rule})
	}
	for i, move := range foreseen.Moves {
		if i == 0 || move.At < foreseen.End.At {
			add(move.Cause, "place", move.To.String())
		}
		if move.To.Cloud != "" && foreseen.Stays {
			answer.Note = "It stays on the drives: it is empty, is no regular file, or is under a customer's key."
		}
	}
	switch {
	case foreseen.End.At == lifecycle.Never:
	case answer.Current && foreseen.End.Authority == ilm.ByLifecycle:
		add(foreseen.End, "expire", "")
	default:
		add(foreseen.End, "delete", "")
	}
	return answer, nil
}
