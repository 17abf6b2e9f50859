package config

import (
	"fmt"
	"strconv"
)

// Mount is one [[mount]].
type Mount struct {
	Path       Path    `toml:"path"`
	Tenant     string  `toml:"tenant"`
	Bucket     string  `toml:"bucket"` // empty: all of the tenant's buckets, as folders
	ReadOnly   bool    `toml:"read_only"`
	AllowOther bool    `toml:"allow_other"`
	UID        *uint32 `toml:"uid"` // of objects that came through S3; nil: the daemon's
	GID        *uint32 `toml:"gid"`
	FileMode   Mode    `toml:"file_mode"`
	DirMode    Mode    `toml:"dir_mode"`
}

// Mode is a set of permission bits, written in octal.
type Mode uint32

// UnmarshalText wants the leading zero, which tells "0644" from a number that TOML read as decimal.
func (m *Mode) UnmarshalText(text []byte) error {
	bits, err := strconv.ParseUint(string(text), 8, 12)
	if err != nil || text[0] != '0' || bits == 0 {
		return fmt.Errorf(`%q is not a mode like "0644", in quotes`, text)
	}
	*m = Mode(bits)
	return nil
}

func (m *Mount) defaults() { m.FileMode, m.DirMode = 0o644, 0o755 }

func (m *Mount) check(at *place) {
	at.require("path", m.Path != "")
	if at.require("tenant", m.Tenant != "") && at.config.Grid == nil && at.config.Tenant(m.Tenant) == nil {
		at.key("tenant").failf("no [[tenant]] is named %q", m.Tenant)
	}
}
