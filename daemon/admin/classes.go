package admin

import (
	"slices"

	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// reportClasses says how full each class is, and which have fewer drives than they should.
// It needs the status's drives and spares.
func (s *Service) reportClasses(status *api.Status, now drives.Status) {
	status.Classes, status.Shortages = []api.Class{}, []api.Shortage{}
	for _, class := range now.Classes {
		status.Classes = append(status.Classes, api.Class{Name: class.Class, UsableBytes: class.Usable, FullRatio: class.FullRatio()})
	}
	for _, drained := range s.Monitor.Drained() {
		status.Shortages = append(status.Shortages, api.Shortage{
			Class: drained.Class, Drives: staying(status.Drives, drained.Class), Expected: drained.Members, Path: drained.Path, DrainedID: drained.ID,
		})
	}
	if s.Started.Grid != nil { // the file lists one node's drives
		return
	}
	// Only paths that are spelled out are counted, since a glob may match drives that were never meant to join.
	named := slices.DeleteFunc(s.Config().NamedDrives(), func(drive config.Drive) bool { return slices.Contains(status.Spares, drive.Path) })
	expected := map[string]int{}
	for _, drive := range named {
		expected[drive.Class]++
	}
	for _, drive := range named {
		have := staying(status.Drives, drive.Class)
		if have < expected[drive.Class] &&
			!slices.ContainsFunc(status.Drives, func(member api.Drive) bool { return member.Path == drive.Path && !member.Leaving }) &&
			!slices.ContainsFunc(status.Shortages, func(known api.Shortage) bool { return known.Class == drive.Class }) {
			status.Shortages = append(status.Shortages, api.Shortage{Class: drive.Class, Drives: have, Expected: expected[drive.Class], Path: drive.Path})
		}
	}
}

// staying counts the members of a class that are not leaving.
func staying(members []api.Drive, class string) (count int) {
	for _, drive := range members {
		if drive.Class == class && !drive.Leaving {
			count++
		}
	}
	return count
}
