package config

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// StandardClass is the class of pool.drives.
const StandardClass = "standard"

const (
	minMemory    = 64 << 20
	minImageSize = 64 << 20
	maxParity    = 8
)

// Pool is the section [pool].
type Pool struct {
	Drives       []Path   `toml:"drives" reload:"live"` // may be globs
	Parity       int      `toml:"parity" reload:"live" scope:"grid"`
	ImageSize    Size     `toml:"image_size" reload:"live"`
	Compression  string   `toml:"compression" reload:"live" scope:"grid"`
	IO           string   `toml:"io"`
	Memory       Size     `toml:"memory"`
	RebuildAfter Duration `toml:"rebuild_after" reload:"live" scope:"grid"`
	ScrubEvery   Duration `toml:"scrub_every" reload:"live" scope:"grid"` // zero: only on demand
	Spares       []Path   `toml:"spares" reload:"live"`                   // may be globs
	JournalClass string   `toml:"journal_class" scope:"grid"`
	Classes      []Class  `toml:"class" reload:"live"`
}

// Class is one [[pool.class]]: drives that ILM rules can place data on.
type Class struct {
	Name   string `toml:"name"`
	Drives []Path `toml:"drives"` // may be globs
}

// Drive is a path that the configuration names or matches.
type Drive struct {
	Path  string
	Class string
}

func (p *Pool) defaults() {
	*p = Pool{
		Parity: 2, ImageSize: 4 << 30, Compression: "fast", IO: "auto", Memory: 512 << 20,
		RebuildAfter: Duration(15 * time.Minute), ScrubEvery: Duration(30 * day),
	}
}

func (p *Pool) check(at *place) {
	oneOf(at.key("compression"), p.Compression, "off", "fast", "small")
	oneOf(at.key("io"), p.IO, "auto", "uring", "sync")
	if p.Memory < minMemory {
		at.key("memory").failf("must be at least %v", Size(minMemory))
	}
	if p.ImageSize < minImageSize {
		at.key("image_size").failf("must be at least %v", Size(minImageSize))
	}
	unique(at, "class", p.Classes, "name", func(c Class) string { return c.Name })

	taken := map[string]*place{}
	exact := at.config.Witness() || checkDrives(at, p.Drives, taken)
	for i, class := range p.Classes {
		checkDrives(at.key("class").index(i), class.Drives, taken)
	}
	for i, spare := range p.Spares {
		if _, _, err := expand(at.folder, spare); err != nil || spare == "" {
			at.key("spares").index(i).failf("%q is neither a path nor a glob", spare)
		}
	}
	if p.ScrubEvery != 0 {
		between(at.key("scrub_every"), p.ScrubEvery, time.Second, 3650*day)
	}
	if p.JournalClass != "" {
		needDrives(at.key("journal_class"), p.JournalClass, p.Parity+1)
	}
	// A glob matches fewer drives when some have failed, and the daemon must start all the same.
	if p.Parity > maxParity {
		at.key("parity").failf("can be at most %d", maxParity)
	} else if at.config.Grid != nil {
		if p.Parity == 0 {
			at.key("parity").failf("must be at least 1 in a grid, which could not lose a node otherwise")
		}
	} else if exact && len(p.Drives) > 0 && p.Parity >= len(p.Drives) {
		at.key("parity").failf("%d needs at least %d drives, and pool.drives has %d", p.Parity, p.Parity+1, len(p.Drives))
	}
}

// Witness reports whether this is a grid's node without drives, which only helps to elect the head.
func (c *Config) Witness() bool { return c.Grid != nil && len(c.Pool.Drives)+len(c.Pool.Classes) == 0 }

// checkDrives reports whether the list is free of globs.
func checkDrives(at *place, drives []Path, taken map[string]*place) (exact bool) {
	at.require("drives", len(drives) > 0)
	exact = true
	for i, drive := range drives {
		here := at.key("drives").index(i)
		matches, glob, err := expand(at.folder, drive)
		if drive == "" {
			here.failf("a path is empty")
		} else if err != nil {
			here.failf("%q: %v", drive, err)
		}
		exact = exact && !glob
		for _, match := range matches {
			resolved, _ := follow(match, "")
			if !glob {
				here.claim(taken, resolved)
			} else if other := taken[resolved]; other != nil && other.parent.address != here.parent.address {
				here.failf("matches %s, which line %d puts in another class", match, other.line())
			}
		}
	}
	return exact
}

var className = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,31}$`)

func (c *Class) check(at *place) {
	if c.Name == StandardClass {
		at.key("name").failf("%q is the class of pool.drives", c.Name)
	} else if at.require("name", c.Name != "") && !className.MatchString(c.Name) {
		at.key("name").failf("needs up to 32 lower-case letters, digits, - and _, starting with a letter")
	}
}

// Drives returns the drives of all classes, with globs matched now. A plain path is returned
// whether or not it exists. A drive with several names is returned once.
func (c *Config) Drives() ([]Drive, error) {
	var drives []Drive
	classOf := map[string]string{}
	for _, class := range append([]Class{{StandardClass, c.Pool.Drives}}, c.Pool.Classes...) {
		for _, pattern := range class.Drives {
			matches, _, err := expand(filepath.Dir(c.File), pattern)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", pattern, err)
			}
			for _, match := range matches {
				resolved, _ := follow(match, "")
				if other, seen := classOf[resolved]; !seen {
					classOf[resolved] = class.Name
					drives = append(drives, Drive{match, class.Name})
				} else if other != class.Name {
					return nil, fmt.Errorf("%s is in both of the classes %q and %q", match, other, class.Name)
				}
			}
		}
	}
	return drives, nil
}

// NamedDrives returns the drives whose paths are spelled out, and not matched by a glob. It looks at no file.
func (c *Config) NamedDrives() (drives []Drive) {
	for _, class := range append([]Class{{StandardClass, c.Pool.Drives}}, c.Pool.Classes...) {
		for _, path := range class.Drives {
			if !isGlob(strings.TrimPrefix(string(path), filepath.Dir(c.File)+"/")) {
				drives = append(drives, Drive{string(path), class.Name})
			}
		}
	}
	return drives
}

func isGlob(pattern string) bool { return strings.ContainsAny(pattern, "*?[") }

// Spares returns the paths of the spare drives, with globs matched now.
func (c *Config) Spares() []string {
	var spares []string
	for _, pattern := range c.Pool.Spares {
		matches, _, _ := expand(filepath.Dir(c.File), pattern) // Load has checked the pattern
		spares = append(spares, matches...)
	}
	return spares
}

var partitionLink = regexp.MustCompile(`^/dev/disk/.*-part\d+$`)

// expand matches a glob. The configuration's own folder is no part of the pattern, whatever its name.
// udev's links to partitions are left out, unless the pattern asks for them.
func expand(folder string, path Path) (matches []string, glob bool, err error) {
	pattern, relative := strings.CutPrefix(string(path), folder+"/")
	if !isGlob(pattern) {
		return []string{string(path)}, false, nil
	}
	if relative {
		pattern = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`).Replace(folder) + "/" + pattern
	}
	all, err := filepath.Glob(pattern)
	for _, match := range all {
		if strings.Contains(pattern, "-part") || !partitionLink.MatchString(match) {
			matches = append(matches, match)
		}
	}
	return matches, true, err
}

// Encryption is the section [encryption].
type Encryption struct {
	KeyFile Path `toml:"key_file"`
	Always  bool `toml:"always" scope:"grid"`
}

func (e *Encryption) check(at *place) {
	if e.KeyFile == "" && at.config.Grid != nil { // a grid always has a master key
		e.KeyFile = Path(filepath.Join(string(at.config.GridFolder()), "master.key"))
	}
	if e.Always && e.KeyFile == "" {
		at.key("always").failf("needs key_file too")
	}
}
