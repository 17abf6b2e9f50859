// Package config reads and checks basalt.toml.
//
// A section is a struct whose fields have `toml` tags. If it has a method defaults(), that runs
// before its keys are read; if it has check(*place), that runs once the whole file is read.
// A Path is made absolute, a Secret or Document gains the key NAME_file, a pointer tells an absent
// key from a zero one, and a key tagged `reload:"live"`, with all below it, needs no restart.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
)

// The places in which Find looks, after the flag.
const (
	EnvironmentVariable = "BASALT_CONFIG"
	LocalFile           = "basalt-data/basalt.toml"
	SystemFile          = "/etc/basalt/basalt.toml"
)

// ErrNotFound means that no file was named and none is in the usual places.
var ErrNotFound = errors.New("no configuration: there is no --config, $" + EnvironmentVariable +
	", ./" + LocalFile + " or " + SystemFile +
	"; `basalt serve` creates a trial one, which other commands find when they run in the same folder")

// Config is the whole file, checked, with defaults filled in.
type Config struct {
	// File is the absolute path that this was read from.
	File string
	// Shortfalls are the placements for which a glob matches too few drives at the moment.
	Shortfalls Problems

	StateDir Path `toml:"state_dir"`

	Log Log `toml:"log"`

	Grid *Grid `toml:"grid"` // nil on a single machine
	// ClientPort is the [grid] of a single machine, which uses it only to serve mounts on other machines.
	ClientPort *Grid

	Pool Pool `toml:"pool"`

	Hardware Hardware `toml:"hardware"`

	Hooks []Hook `toml:"hook" reload:"live"`

	Encryption Encryption `toml:"encryption"`

	S3 S3 `toml:"s3"`

	Admin Admin `toml:"admin"`

	Audit Audit `toml:"audit"`

	Mounts []Mount `toml:"mount"`

	Tenants []Tenant `toml:"tenant" reload:"live" scope:"grid"`

	ILM ILM `toml:"ilm" reload:"live" scope:"grid"`
}

func (c *Config) defaults() { c.StateDir = "state" }

func (c *Config) check(at *place) {
	at.require("state_dir", c.StateDir != "")
	unique(at, "tenant", c.Tenants, "name", func(t Tenant) string { return t.Name })
	unique(at, "tenant", c.Tenants, "id", func(t Tenant) string { return t.ID })
	unique(at, "tenant", c.Tenants, "email", func(t Tenant) string { return strings.ToLower(t.Email) })
	checkAccessKeys(at, c.Tenants)
	checkListeners(at, c)
}

// Tenant returns the tenant with the name given, or nil.
func (c *Config) Tenant(name string) *Tenant {
	for i := range c.Tenants {
		if c.Tenants[i].Name == name {
			return &c.Tenants[i]
		}
	}
	return nil
}

// Find returns the file to use: the one that a flag or the environment names, whether or not it
// exists, else the first of the usual ones that does.
func Find(flag string) (string, error) {
	for _, named := range []string{flag, os.Getenv(EnvironmentVariable)} {
		if named != "" {
			return named, nil
		}
	}
	for _, usual := range []string{LocalFile, SystemFile} {
		// A file that we may not read is still the one that is meant.
		if _, err := os.Lstat(usual); !errors.Is(err, fs.ErrNotExist) {
			return usual, nil
		}
	}
	return "", ErrNotFound
}

// Load reads a file. What is wrong with its contents is reported as Problems.
func Load(file string) (*Config, error) { return LoadFor(file, func(*Config) bool { return false }) }

// Reread loads the file again, for the same kind of machine.
func (c *Config) Reread() (*Config, error) {
	return LoadFor(c.File, func(*Config) bool { return c.Grid == nil })
}

// LoadFor is Load for a machine that may have [grid] without being a node. If the file has that section,
// single is asked which it is, before the keys are checked.
func LoadFor(file string, single func(*Config) bool) (*Config, error) {
	source, text, err := open(file)
	if err != nil {
		return nil, err
	}
	tables := source.parse(text)
	root := &place{source: source}
	err = source.run(
		func() { root.decodeSection(reflect.ValueOf(source.config).Elem(), tables) },
		source.checkPaths, source.readNamedFiles,
		func() {
			if c := source.config; c.Grid != nil && single(c) {
				c.Grid, c.ClientPort = nil, c.Grid
			}
		},
		source.checkSections)
	if err != nil {
		return nil, err
	}
	return source.config, nil
}

// StateDir reads that one key, and lets the rest of the file be wrong.
func StateDir(file string) (string, error) {
	const key = "state_dir"
	source, text, err := open(file)
	if err != nil {
		return "", err
	}
	tables := source.parse(beforeSections(text))
	config, root := source.config, &place{source: source}
	config.defaults()
	value, present := tables[key]
	err = source.run(func() { root.key(key).decodeField(reflect.ValueOf(&config.StateDir).Elem(), value, present) })
	return string(config.StateDir), err
}

func open(file string) (*source, []byte, error) {
	absolute, err := filepath.Abs(file)
	if err != nil {
		return nil, nil, err
	}
	text, err := readText(file)
	if err != nil {
		return nil, nil, fmt.Errorf("configuration: %w", err)
	}
	return &source{name: file, folder: filepath.Dir(absolute), config: &Config{File: absolute}}, text, nil
}
