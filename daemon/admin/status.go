package admin

import (
	"fmt"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

// Describe fills in the core's share of a status.
func (s *Service) Describe(status *api.Status) {
	now := s.Core.Status()
	s.reportStorage(status, now.Storage)
	status.CompressionRatio = float64(now.PlainBytes) / float64(max(1, now.StoredBytes))
	status.Objects, status.ObjectBytes, status.Quotas = now.Usage.Objects, now.Usage.Bytes, describeQuotas(now.Usage)
	status.Jobs, status.LastScrub = append(status.Jobs, describeJobs(now)...), s.lastScrub()
	for _, q := range now.Queues {
		name := string(q.Tenant)
		if tenant := s.Core.Identities.Current().TenantByID(q.Tenant); tenant != nil {
			name = tenant.Name
		}
		status.Endpoints = append(status.Endpoints, api.Endpoint{Tenant: name, URN: q.URN, Backlog: q.Backlog, LastError: q.LastError})
	}
	status.Damaged = append([]string{}, now.Damaged...)
	for _, failure := range now.Failures {
		status.Problems = append(status.Problems, failure.Error())
	}
}

func (s *Service) reportStorage(status *api.Status, now drives.Status) {
	status.Health, status.UsedBytes, status.FreeBytes, status.UsableBytes = api.Health(now.Health), now.Used, now.Free, now.Usable
	status.ReservedBytes, status.FullRatio, status.Full = now.Reserved, now.FullRatio, now.Full
	status.PoolID, status.IO = s.Core.Drives.ID().String(), s.Core.Drives.IO()
	s.reportSpread(status, now.Unsafe)
	status.Format = s.Core.Drives.Version()
	if now.Refusal != nil {
		status.Reason = now.Refusal.Error()
	}
	for _, drive := range now.Drives {
		status.Drives = append(status.Drives, s.describeDrive(drive))
	}
	s.reportSpares(status)
	s.reportClasses(status, now)
}

func describeJobs(now appliance.Status) (jobs []api.Job) {
	for _, job := range now.Jobs {
		report := api.Job{Kind: string(job.Kind), DoneBytes: job.Done, TotalBytes: job.Total, Paused: job.Paused}
		if job.Err != nil {
			report.Error = job.Err.Error()
		}
		jobs = append(jobs, report)
	}
	if p := now.Scan; p.Running && p.Total > 0 || p.Failed > 0 {
		job := api.Job{Kind: "ilm", DoneBytes: p.Done, TotalBytes: p.Total, Paused: p.Paused}
		if p.Failed > 0 {
			job.Error = fmt.Sprintf("%d versions are left for the next scan; the last: %s", p.Failed, p.LastError)
		}
		jobs = append(jobs, job)
	}
	return jobs
}

func (s *Service) reportSpares(status *api.Status) {
	fit, unfit := s.Monitor.Spares()
	status.Spares, status.UnfitSpares = fit, []api.UnfitSpare{}
	for _, spare := range unfit {
		status.UnfitSpares = append(status.UnfitSpares, api.UnfitSpare(spare))
	}
}

func (s *Service) describeDrive(drive drives.DriveStatus) api.Drive {
	stats, hardware := drive.Stats(), s.Monitor.Hardware(drive.Drive)
	report := api.Drive{
		ID: drive.UUID().String(), Path: drive.Path(), Class: drive.Class(),
		State: string(drive.State()), Up: drive.Up(), Reason: drive.Reason(), Leaving: drive.Draining(),
		SizeBytes: drive.Size(), UsedBytes: drive.Used, Errors: drive.Errors(),
		ReadBytes: int64(stats.ReadBytes), WrittenBytes: int64(stats.WrittenBytes),
		MayReturn: drive.MayReturn(), NewErrors: hardware.NewErrors, HostFreeBytes: hardware.HostFree,
	}
	if slow := drive.Slow(); slow != nil {
		report.Slow = &api.Slowness{LatencySeconds: slow.Latency.Seconds(), PeersSeconds: slow.Peers.Seconds(), Since: slow.Since}
	}
	if hardware.Offline {
		report.State = api.StateOffline
	}
	if hardware.Report != nil || hardware.Slot != "" {
		report.Hardware = &api.Hardware{Health: string(health.Unknown), Slot: hardware.Slot, Locating: hardware.Locating}
	}
	if said, h := hardware.Report, report.Hardware; said != nil {
		h.Model, h.Serial, h.Firmware, h.Health, h.Reason = said.Model, said.Serial, said.Firmware, string(said.Verdict), said.Reason
		h.Warning, h.Celsius, h.WearPercent, h.MediaErrors = said.Warning, said.Celsius, said.WearPercent, said.MediaErrors
	}
	return report
}
