package config

import (
	"net/url"
	"strings"

	"github.com/basaltstore/basalt/appliance/jobs/services"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
)

// Server is an outside server: an endpoint's or a cloud pool's.
type Server struct {
	URL Secret `toml:"url"` // it may hold a token
	Credentials
	Region string   `toml:"region"`
	CA     Document `toml:"ca"`
}

func (s *Server) server() endpoint.Server {
	return endpoint.Server{URL: string(s.URL), AccessKey: s.AccessKey, SecretKey: string(s.SecretKey), Region: s.Region, CA: string(s.CA)}
}

func (s *Server) checkServer(at *place, usable func() error) {
	s.checkPair(at)
	if !at.require("url", s.URL != "") {
		return
	}
	if target, err := url.Parse(string(s.URL)); err != nil || target.Host == "" {
		at.key("url").failf(`needs a scheme and a host, as in "https://example.com/hook"`)
	} else if err := usable(); err != nil {
		at.failf("%v", err)
	}
}

// Endpoint is one [[tenant.endpoint]]: a target for mirroring, notifications or search.
type Endpoint struct {
	URN string `toml:"urn"`
	Server
}

func (e *Endpoint) check(at *place) {
	before := len(at.problems)
	if at.require("urn", e.URN != "") {
		if parts := strings.SplitN(e.URN, ":", 6); len(parts) < 6 || (parts[0] != "urn" && parts[0] != "arn") || parts[5] == "" {
			at.key("urn").failf(`%q is not of the form "urn:site:webhook:::name"`, e.URN)
		} else {
			oneOf(at.key("urn"), endpoint.Service(parts[2]), endpoint.S3, endpoint.SNS, endpoint.Kafka, endpoint.Webhook, endpoint.Search)
		}
	}
	e.checkServer(at, func() error {
		if len(at.problems) > before {
			return nil
		}
		return services.CheckEndpoint(endpoint.URN(e.URN), e.server())
	})
}

// endpoints returns every tenant's endpoints.
func (c *Config) endpoints() services.Endpoints {
	all := services.Endpoints{}
	for _, tenant := range c.Tenants {
		for _, e := range tenant.Endpoints {
			all[outbox.Queue{Tenant: record.TenantID(tenant.ID), URN: e.URN}] = e.server()
		}
	}
	return all
}
