package config

import (
	"net/netip"
	"regexp"
	"strings"

	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// S3 is the section [s3].
type S3 struct {
	Listen    Address `toml:"listen"` // empty: no plain HTTP
	TLSListen Address `toml:"tls_listen"`
	Certificate

	Domains        []string  `toml:"domains" reload:"live" scope:"grid"`
	Regions        []string  `toml:"regions" reload:"live" scope:"grid"`
	TrustedProxies []Network `toml:"trusted_proxies" reload:"live" scope:"grid"`

	AllowLegacyCompliance     bool `toml:"allow_legacy_compliance" reload:"live" scope:"grid"`
	AllowInsecureSSEC         bool `toml:"allow_insecure_sse_c" reload:"live" scope:"grid"`
	PreventClientModification bool `toml:"prevent_client_modification" reload:"live" scope:"grid"`

	DefaultConsistency string `toml:"default_consistency" reload:"live" scope:"grid"`
}

func (s *S3) defaults() {
	s.Listen = "127.0.0.1:9000"
	s.Regions = []string{"us-east-1"}
	s.DefaultConsistency = record.DefaultConsistency.String()
}

var (
	domainName = regexp.MustCompile(`^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$`)
	regionName = regexp.MustCompile(`^[A-Za-z0-9-]{1,32}$`)
)

func (s *S3) check(at *place) {
	s.checkPair(at, s.TLSListen)
	for i, domain := range s.Domains {
		s.Domains[i] = strings.ToLower(domain)
		if !domainName.MatchString(s.Domains[i]) {
			at.key("domains").index(i).failf(`%q is not a host name like "s3.example.com", without scheme, port or *`, domain)
		}
	}
	if _, known := record.ParseConsistency(s.DefaultConsistency); !known {
		at.key("default_consistency").failf("%q is none of all, strong-global, strong-site, read-after-new-write and available", s.DefaultConsistency)
	}
	at.require("regions", len(s.Regions) > 0)
	for i, region := range s.Regions {
		if !regionName.MatchString(region) {
			at.key("regions").index(i).failf("%q is not 1 to 32 letters, digits and hyphens", region)
		}
	}
}

// Network is a range of IP addresses, written "10.0.0.0/8", or a single one.
type Network netip.Prefix

// UnmarshalText reads either form.
func (n *Network) UnmarshalText(text []byte) error {
	if address, err := netip.ParseAddr(string(text)); err == nil {
		*n = Network(netip.PrefixFrom(address, address.BitLen()))
		return nil
	}
	prefix, err := netip.ParsePrefix(string(text))
	*n = Network(prefix.Masked())
	return err
}
