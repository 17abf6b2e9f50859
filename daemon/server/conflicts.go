package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/disk/pool"
)

// labelPatience is how long a check of the configuration waits for the drives' labels.
const labelPatience = 5 * time.Second

// layout is what an existing pool has fixed, whatever the configuration says.
type layout struct {
	parity  int
	members []config.Drive // the path is empty if it isn't known
}

// conflicts says what the configuration asks of the pool that neither a reload nor a restart can give it.
func (l layout) conflicts(c *config.Config) (found []string) {
	journal, count := cmp.Or(c.Pool.JournalClass, config.StandardClass), 0
	for _, member := range l.members {
		if member.Class == journal {
			count++
		}
	}
	if parity := max(l.parity, c.Pool.Parity); count <= parity {
		found = append(found, fmt.Sprintf("pool.journal_class is %q, but at parity %d the journal needs %d members of its class, and the pool has %d", journal, parity, parity+1, count))
	}
	// A glob may rightly match a member of another class: a spare, or a drive that was added with --class.
	for _, named := range c.NamedDrives() {
		if i := slices.IndexFunc(l.members, func(member config.Drive) bool { return config.SameFile(member.Path, named.Path) }); i >= 0 && l.members[i].Class != named.Class {
			found = append(found, fmt.Sprintf("%s is listed in the class %q, but is a member of %q, which only removing and adding it can change",
				named.Path, named.Class, l.members[i].Class))
		}
	}
	return found
}

func (s *service) layout() layout {
	l := layout{parity: s.core.Drives.Parity()}
	for _, drive := range s.core.Drives.Drives() {
		member := config.Drive{Class: drive.Class()}
		if drive.Up() {
			member.Path = drive.Path()
		}
		l.members = append(l.members, member)
	}
	return l
}

// guardLayout refuses a reload that brings a new conflict. One that the daemon started with is
// reported in the status, and doesn't hold up other changes, such as a key that is revoked.
func (s *service) guardLayout(context.Context) error {
	d := s.daemon
	var standing atomic.Pointer[[]string]
	standing.Store(new(s.layout().conflicts(s.config)))
	for _, conflict := range *standing.Load() {
		d.log.Warn("a setting has no effect", "reason", conflict)
	}
	s.onReload(func(next *config.Config) (func(), error) {
		found, before := s.layout().conflicts(next), s.layout().conflicts(d.latest.Load())
		if added := slices.DeleteFunc(slices.Clone(found), func(conflict string) bool { return slices.Contains(before, conflict) }); len(added) > 0 {
			return nil, errors.New(strings.Join(added, "\n"))
		}
		return func() { standing.Store(&found) }, s.checkKeyFile(next)
	})
	s.onStatus(func(status *api.Status) error {
		status.Problems = append(status.Problems, *standing.Load()...)
		return nil
	})
	return nil
}

// checkKeyFile refuses another key file with which the next start would fail.
func (s *service) checkKeyFile(next *config.Config) error {
	file := next.Encryption.KeyFile
	if file == "" || file == s.daemon.latest.Load().Encryption.KeyFile {
		return nil
	}
	return explainKeyFile(s.core.CheckKeyFile(string(file)))
}

func explainKeyFile(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("encryption.key_file: %w; if this pool has never had one, `basalt key create` makes it", err)
	} else if err != nil {
		return fmt.Errorf("encryption.key_file: %w", err)
	}
	return nil
}

// needRestart names the keys that a restart would apply.
func (d *daemon) needRestart(next *config.Config) []string {
	return slices.DeleteFunc(append([]string{}, d.Config.NeedRestart(next)...), func(key string) bool {
		return d.Config.Grid != nil && key == "encryption.always"
	})
}

// CompareWithPool reads the drives' labels, whether or not a daemon is serving them. It returns what the
// configuration asks that their pool can't give, which is nothing before `init`, and what it could not read.
func CompareWithPool(c *config.Config, drives []config.Drive) (conflicts, unread error) {
	if c.Grid != nil { // its drives are only a part of the pool
		return nil, nil
	}
	paths := c.Spares()
	for _, drive := range drives {
		paths = append(paths, drive.Path)
	}
	labels, unread := readLabels(paths)
	votes := map[pool.UUID]int{}
	for _, drive := range drives {
		if label := labels[drive.Path]; label.Classes != nil {
			votes[label.Pool]++
		}
	}
	var newest pool.Identity
	for _, drive := range drives {
		if label := labels[drive.Path]; label.Classes != nil && cmp.Or(cmp.Compare(votes[label.Pool], votes[newest.Pool]), cmp.Compare(label.Epoch, newest.Epoch)) > 0 {
			newest = label
		}
	}
	if newest.Classes == nil {
		return nil, unread
	}
	l := layout{parity: newest.Parity}
	for id, class := range newest.Classes {
		member := config.Drive{Class: class}
		if i := slices.IndexFunc(paths, func(path string) bool { return labels[path].Drive == id }); i >= 0 {
			member.Path = paths[i]
		}
		l.members = append(l.members, member)
	}
	for _, conflict := range l.conflicts(c) {
		conflicts = errors.Join(conflicts, errors.New(conflict))
	}
	if file := string(c.Encryption.KeyFile); file != "" {
		if _, err := keyring.Load(file); errors.Is(err, fs.ErrPermission) {
			unread = cmp.Or(unread, err)
		} else {
			conflicts = errors.Join(conflicts, explainKeyFile(err))
		}
	}
	return conflicts, unread
}

// readLabels returns the labels that could be read in time, and the first failure. A drive that is absent is none.
func readLabels(paths []string) (labels map[string]pool.Identity, failure error) {
	type answer struct {
		path  string
		label pool.Identity
		err   error
	}
	answers, timeout := make(chan answer, len(paths)), time.After(labelPatience)
	for _, path := range paths {
		go func() {
			label, err := Identify(path)
			answers <- answer{path, label, err}
		}()
	}
	labels = map[string]pool.Identity{}
	for range paths {
		select {
		case a := <-answers:
			if labels[a.path] = a.label; !errors.Is(a.err, fs.ErrNotExist) {
				failure = cmp.Or(failure, a.err)
			}
		case <-timeout:
			return labels, fmt.Errorf("a drive gave no answer within %v", labelPatience)
		}
	}
	return labels, failure
}
