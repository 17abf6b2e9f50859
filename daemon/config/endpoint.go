package config

import (
	"net/url"
	"strings"
)

// Endpoint is one [[tenant.endpoint]]: a target for mirroring, notifications or search.
type Endpoint struct {
	URN string `toml:"urn"`
	URL string `toml:"url"`
	Credentials
	Region string `toml:"region"`
	CAFile Path   `toml:"ca_file"`
}

func (e *Endpoint) check(at *place) {
	e.checkPair(at)
	if at.require("urn", e.URN != "") {
		if parts := strings.SplitN(e.URN, ":", 6); len(parts) < 6 || (parts[0] != "urn" && parts[0] != "arn") || parts[5] == "" {
			at.key("urn").failf(`%q is not of the form "urn:site:webhook:::name"`, e.URN)
		} else {
			oneOf(at.key("urn"), parts[2], "s3", "sns", "kafka", "webhook", "es")
		}
	}
	// The URL isn't quoted: it may hold a token.
	if target, err := url.Parse(e.URL); at.require("url", e.URL != "") && (err != nil || target.Host == "") {
		at.key("url").failf(`needs a scheme and a host, as in "https://example.com/hook"`)
	}
}
