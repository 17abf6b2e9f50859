package files

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/protection"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// storage is how an open file's new bytes are encrypted and placed.
type storage struct {
	protection.Decision
	// generation is that of the rules that decided so, or zero if they must be asked again before a write.
	generation uint64
}

func (st storage) encrypts() bool { return st.Cipher == record.MasterKey }

func encryption(encrypted bool) record.Encryption {
	if encrypted {
		return record.Encryption{Cipher: record.MasterKey}
	}
	return record.Encryption{}
}

// decide returns how to store the bytes of the version that will follow v.
func (s *Service) decide(b *catalog.Bucket, key string, v *record.Version, size int64) (protection.Decision, error) {
	return s.config.Protection.Decide(&protection.Write{Bucket: b, Key: key, Version: v, Size: size, Cipher: v.Encryption.Cipher})
}

// storageAtOpen decides how a file that is being opened will be stored. If its placement lacks drives or
// room, the open succeeds and the first write fails, since the file may be opened only to be emptied.
func (s *Service) storageAtOpen(generation uint64, b *catalog.Bucket, key string, v *record.Version) (storage, error) {
	d, err := s.decide(b, key, v, content.UnknownSize)
	if errors.Is(err, fault.Unavailable) {
		return storage{Decision: d}, nil
	}
	return storage{d, generation}, err
}

// pending returns a file's record with the changes that an open file has for it. A file that has
// begun to be encrypted stays so, whatever becomes of its bucket's default. The caller holds n.mu.
func (n *node) pending(stored *record.Version) *record.Version {
	f := n.file
	if f == nil {
		return stored
	}
	v := *f.over(stored)
	if f.encrypted || f.storage.encrypts() {
		v.Encryption = encryption(true)
	}
	return &v
}

// placeOfOpen returns an open file's bucket and place. One that has lost its name has its last key, and no version.
func (s *Service) placeOfOpen(tx *store.Tx, n *node) (*catalog.Bucket, *catalog.Place, error) {
	b, err := s.bucketOf(tx, n)
	if err != nil {
		return nil, nil, err
	}
	p, err := s.placeOf(tx, n)
	if errors.Is(err, fault.Stale) {
		return b, &catalog.Place{Key: n.file.key}, nil
	}
	return b, p, err
}

// renewStorage decides anew for an open file if the rules or the settings of a bucket
// have changed. The caller holds n.mu.
func (s *Service) renewStorage(n *node) error {
	f, how := n.file, storage{generation: s.config.Protection.Generation()}
	if f.storage.generation == how.generation {
		return nil
	}
	err := s.viewOf(n.tenant, func(tx *store.Tx) error {
		b, p, err := s.placeOfOpen(tx, n)
		if err != nil {
			return err
		}
		how.Decision, err = s.decide(b, p.Key, n.pending(p.Version), content.UnknownSize)
		return err
	})
	if errors.Is(err, fault.Stale) { // the file has outlived its bucket
		how.Decision, err = f.storage.Decision, nil
	}
	if err == nil {
		f.store(how)
	}
	return err
}

// store applies a decision to the bytes that the file gets from then on.
func (f *file) store(how storage) {
	f.storage = how
	if f.draft != nil {
		f.draft.SetOptions(how.Options)
		f.encrypted = f.encrypted || how.encrypts() && f.draft.Size() == 0
	}
}
