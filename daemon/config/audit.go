package config

// Audit is the section [audit].
type Audit struct {
	Dir Path `toml:"dir"` // empty: no audit log
}
