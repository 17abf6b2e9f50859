package config

import (
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Settings returns what the configuration asks of an open core.
func (c *Config) Settings() appliance.Settings {
	compression, _ := frame.ParseCompression(c.Pool.Compression)       // Load has checked it
	consistency, _ := record.ParseConsistency(c.S3.DefaultConsistency) // likewise
	return appliance.Settings{
		Identities: c.declaredIdentities(), ILM: c.Policy(), Clouds: c.cloudTargets(), Endpoints: c.endpoints(),
		Compression: compression, AlwaysEncrypt: c.Encryption.Always, NewBuckets: consistency,
		RebuildAfter: time.Duration(c.Pool.RebuildAfter), ScrubInterval: time.Duration(c.Pool.ScrubEvery),
	}
}
