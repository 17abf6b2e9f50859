package server

import (
	"strings"

	"github.com/basaltstore/basalt/daemon/api"
)

// describeOneSite returns nil unless some data is, or is to be, kept in a single site.
func (s *service) describeOneSite() *api.OneSite {
	kept := api.OneSite{Bytes: s.core.OneSiteBytes(), Placements: []api.OneSitePlacement{}}
	for _, c := range s.core.Confinements() {
		kept.Placements = append(kept.Placements, api.OneSitePlacement(c))
	}
	if kept.Bytes == 0 && len(kept.Placements) == 0 {
		return nil
	}
	return &kept
}

// placementProblems names the placements in force that the sites' drives can't follow.
func (s *service) placementProblems() []string {
	if err := s.core.CheckSites(nil); err != nil {
		return strings.Split(err.Error(), "\n")
	}
	return nil
}
