package admin

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/daemon/api"
)

func (s *Service) offerRespread() {
	Report(s.routes, api.RouteRespread, s.startRespread)
	Report(s.routes, api.RouteRespreadWait, s.awaitRespread)
}

func (s *Service) askForRespread(ctx context.Context) (ticket uint64, err error) {
	if err := s.writable(); err != nil {
		return 0, err
	}
	if refusal := s.Core.Drives.Status().Refusal; refusal != nil && s.Config().Pool.Parity >= s.Core.Drives.Parity() {
		return 0, explainRefusal(refusal) // but a lower parity may be the cure
	}
	ticket, err = s.Core.Drives.StartRespread(ctx, s.Config().Pool.Parity)
	return ticket, explainRefusal(err)
}

func (s *Service) startRespread(ctx context.Context) (api.Done, error) {
	_, err := s.askForRespread(ctx)
	return api.Done{Message: fmt.Sprintf("The respread has started, at parity %d. `basalt status` shows its progress.", s.Core.Drives.Parity())}, err
}

func (s *Service) awaitRespread(ctx context.Context) (api.Respread, error) {
	before := s.Core.Drives.Covered()
	report, err := s.respread(ctx)
	// The rules that name a parity of their own may have been raised with the pool's.
	if err == nil && report.LessParity > 0 && s.Core.Drives.Covered() > before {
		if err := s.Core.ApplyPlacements(ctx); err != nil {
			return api.Respread{}, fmt.Errorf("the pool has its parity, but ILM could not move all that its rules place: %w", err)
		}
		var recount drives.RespreadReport
		recount, err = s.respread(ctx)
		report.LessParity = recount.LessParity
	}
	if err != nil {
		return api.Respread{}, err
	}
	return api.Respread{
		Parity: s.Core.Drives.Covered(), MovedChunks: report.Chunks, MovedBytes: report.Bytes, LeftChunks: report.Left, LostChunks: report.Lost,
		LessParityBytes: report.LessParity, UnsafeBytes: s.Core.Drives.Status().Unsafe,
	}, nil
}

// respread makes one run. A head that is failing tells the caller to ask again, since the next one goes on with the work.
func (s *Service) respread(ctx context.Context) (report drives.RespreadReport, _ error) {
	ticket, err := s.askForRespread(ctx)
	if err != nil {
		return report, err
	}
	report, err = s.Core.Drives.AwaitRespread(ctx, ticket)
	if err != nil && s.Started.Grid != nil && (ctx.Err() != nil || s.Core.Drives.Status().Refusal != nil) {
		return report, &api.Error{Status: http.StatusServiceUnavailable, Message: err.Error()}
	}
	return report, explainRefusal(err)
}

// reportSpread says how far the stored data falls short of the parity and the placement of new data.
func (s *Service) reportSpread(status *api.Status, unsafe int64) {
	pool := s.Core.Drives
	status.Parity, status.TargetParity, status.ConfiguredParity, status.UnsafeBytes = pool.Covered(), pool.Parity(), s.Config().Pool.Parity, unsafe
	if node := pool.Crowded(); node != "" {
		status.Crowded = &api.Crowded{Node: node, Classes: []string{}}
	}
	for _, d := range pool.Drives() {
		if status.Crowded != nil && !d.Vacated() && pool.Confined(d) && !slices.Contains(status.Crowded.Classes, d.Class()) {
			status.Crowded.Classes = append(status.Crowded.Classes, d.Class())
		}
	}
}
