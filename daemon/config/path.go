package config

import (
	"os"
	"path/filepath"
	"strings"
)

// Path is an absolute path, or empty. In the file it may be relative to the file's folder.
type Path string

type namedPath struct {
	at   *place
	path string
}

func (p *place) resolve(path string) Path {
	switch {
	case path == "":
		return ""
	case path == "~" || strings.HasPrefix(path, "~/"):
		p.failf("only a shell knows ~; write the full path")
	case strings.ContainsRune(path, 0):
		p.failf("a path can't hold a zero byte")
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(p.folder, path)
	}
	path = filepath.Clean(path)
	p.paths = append(p.paths, namedPath{p, path})
	return Path(path)
}

// checkPaths refuses any path under one of our mounts: a daemon that used it would wait for itself.
func (s *source) checkPaths() {
	var mounts []namedPath
	for _, named := range s.paths {
		if named.at.name == "mount.path" {
			mounts = append(mounts, named)
		}
	}
	for _, mount := range mounts {
		for _, named := range s.paths {
			if named.at != mount.at && leadsUnder(named.path, mount.path) {
				named.at.failf("%s is under the mount %s (line %d), and the daemon can't use its own mount",
					named.path, mount.path, mount.at.line())
			}
		}
		if leadsUnder(s.config.File, mount.path) {
			mount.at.failf("would hide this configuration file")
		}
	}
}

// UnderMount reports whether following an absolute path enters one of the configured mounts.
func (c *Config) UnderMount(path string) bool {
	for _, mount := range c.Mounts {
		if leadsUnder(path, string(mount.Path)) {
			return true
		}
	}
	return false
}

// leadsUnder reports whether following path reaches mount, through whatever symbolic links.
func leadsUnder(path, mount string) bool {
	// Unlike stat, readlink asks nothing of a file system that is mounted there.
	mount, _ = follow(mount, "")
	_, entered := follow(path, mount)
	return entered
}

// follow resolves the links in an absolute path that need not exist. It stops on reaching stop.
func follow(path, stop string) (resolved string, stopped bool) {
	const maxLinks = 40 // the kernel's limit
	resolved = "/"
	rest := strings.Split(path, "/")
	for links := 0; len(rest) > 0; {
		next := filepath.Join(resolved, rest[0])
		rest = rest[1:]
		if next == stop {
			return next, true
		}
		target, err := os.Readlink(next)
		if err != nil || links == maxLinks {
			resolved = next
			continue
		}
		links++
		if filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return resolved, false
}

// SameFile reports whether two paths lead to one file.
func SameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return a == b || errA == nil && errB == nil && os.SameFile(first, second)
}
