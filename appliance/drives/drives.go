// Package drives is the core as its admin and its hardware see it: the pool's members, and the
// jobs that keep their redundancy whole. It offers no way to the drives' contents.
package drives

import (
	"context"

	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/repair"
	"github.com/basaltstore/basalt/disk/pool"
)

// Status is the report on the pool.
type Status = engine.Status

// DriveStatus is the report on one drive.
type DriveStatus = engine.DriveStatus

// Job is the report on a rebuild or a drain.
type Job = repair.Job

// ScrubReport is the report on a scrub.
type ScrubReport = repair.Report

// RespreadReport is the report on a respread.
type RespreadReport = repair.RespreadReport

// Service is safe for concurrent use. Its methods are described where they come from.
type Service struct {
	members
	upkeep
	engine *engine.Engine
}

// members is the part of [pool.Pool] that is offered.
type members interface {
	ID() pool.UUID
	IO() string
	Parity() int
	Covered() int
	Crowded() string
	Confined(d *pool.Drive) bool
	Width(match func(*pool.Drive) bool) int
	Version() int
	Health() pool.Health
	Drives() []*pool.Drive
	Find(name string) (*pool.Drive, error)
	Changed() <-chan struct{}
	Fault(id pool.DriveID, cause error)
	Settle() error
}

// upkeep is the part of [repair.Service] that is offered.
type upkeep interface {
	Add(drive pool.NewDrive, intake pool.Intake) (*pool.Drive, error)
	Replace(old, path string, intake pool.Intake) (*pool.Drive, error)
	Remove(name string) (*pool.Drive, error)
	Rejoin(path string) (*pool.Drive, error)
	WaitIdle(ctx context.Context) error
	Jobs() []Job
	StartScrub() (started bool)
	Scrub(ctx context.Context) (ScrubReport, error)
	LastScrub() *ScrubReport
	StartRespread(ctx context.Context, parity int) (ticket uint64, err error)
	AwaitRespread(ctx context.Context, ticket uint64) (RespreadReport, error)
}

// New returns the service of an open engine.
func New(e *engine.Engine) *Service { return &Service{e.Pool, e.Repair, e} }

// Status reports health and space. It reads no drive and no record.
func (s *Service) Status() Status { return s.engine.Status() }

// UsableSpace returns what `df` shows, which is sizes after parity.
func (s *Service) UsableSpace() (total, free int64) {
	now := s.Status()
	drives := int64(len(now.Drives))
	return now.Used/drives*max(1, drives-int64(s.Parity())) + now.Usable, now.Usable
}
