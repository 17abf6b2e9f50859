package files

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"strings"
	"syscall"
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// pastName is the unlisted directory at the top of a versioned bucket.
const pastName = ".asof"

// pastBit marks the inode numbers in .asof, which are hashes. No series of ids gets this far.
const pastBit Inode = 1 << 62

func inPast(id Inode) bool { return id&pastBit != 0 }

// past is a key or a prefix at an earlier time. The zero value is .asof itself.
type past struct {
	moment string // as it is spelled, with a slash, so that two spellings are two directories
	then   record.Time
	key    string
}

func (p past) inode(bucket record.ID) Inode {
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(nil, uint64(bucket)), p.moment+p.key...))
	return Inode(binary.BigEndian.Uint64(sum[:]))&(pastBit-1) | pastBit
}

// child returns nil for a name in .asof that is no time.
func (p past) child(name string) *past {
	if p.moment != "" {
		return &past{p.moment, p.then, p.key + name}
	}
	text, directory := strings.CutSuffix(name, "/")
	then, err := time.Parse(time.RFC3339, text)
	if err != nil || !directory {
		return nil
	}
	return &past{moment: name, then: record.TimeOf(then)}
}

// pastFolder shows, of each key, the version that was current then and still exists.
type pastFolder struct {
	tx      *store.Tx
	catalog *catalog.Catalog
	bucket  *catalog.Bucket
	past
	now record.Time
}

func (f pastFolder) get(name string) (tree.Entry, error) {
	c := f.child(name)
	switch {
	case c == nil || c.then > f.now:
		return tree.Entry{}, nil
	case f.moment == "":
		return tree.Entry{Dir: c.inode(f.bucket.ID)}, nil
	case !strings.HasSuffix(name, "/"):
		v, err := f.version(c)
		return tree.Entry{Version: v}, err
	}
	var entry tree.Entry
	err := f.eachKey(c.key, "", func(string, *catalog.Scanner) bool {
		entry.Dir = c.inode(f.bucket.ID)
		return false
	})
	return entry, err
}

func (f pastFolder) each(from string, visit func(child) bool) error {
	if f.moment == "" {
		return nil
	}
	var err error
	scanErr := f.eachKey(f.key, f.key+from, func(key string, scanner *catalog.Scanner) bool {
		c := child{name: key[len(f.key):]}
		if slash := strings.IndexByte(c.name, '/'); slash >= 0 {
			c.name = c.name[:slash+1]
			c.Dir = f.child(c.name).inode(f.bucket.ID)
			scanner.Skip(f.key + c.name)
		} else if c.Version, err = f.version(f.child(c.name)); err != nil {
			return false
		}
		return c.name == "" || c.name < from || visit(c)
	})
	return errors.Join(err, scanErr)
}

// eachKey visits the keys with a prefix that existed then, until visit returns false.
func (f pastFolder) eachKey(prefix, from string, visit func(string, *catalog.Scanner) bool) error {
	scanner := catalog.NewScanner(f.tx, f.bucket, catalog.Scan{Prefix: prefix, From: from, History: true})
	defer scanner.Close()
	decided := ""
	for scanner.Next() {
		v, err := record.DecodeSummary(scanner.Record())
		if err != nil {
			f.catalog.NoteDamaged(f.bucket.Name, string(scanner.Key()), err)
		}
		if err != nil || v.Written > f.then || string(scanner.Key()) == decided {
			continue
		}
		if decided = string(scanner.Key()); !v.DeleteMarker && !visit(decided, scanner) {
			break
		}
	}
	return scanner.Err()
}

// version returns the version that a key had then, as a file of its own, or nil.
func (f pastFolder) version(p *past) (*record.Version, error) {
	place, err := catalog.Find(f.tx, f.bucket, p.key)
	if err != nil {
		return nil, err
	}
	v, err := catalog.VersionAsOf(f.tx, f.bucket, place, p.then)
	if v == nil || v.DeleteMarker || err != nil {
		return nil, err
	}
	// If the version is removed, an older one takes its place under another inode.
	v.Inode, v.Links = past{moment: p.moment, key: p.key + "/" + record.VersionID(v.Written).String()}.inode(f.bucket.ID), 0
	return v, nil
}

func (s *Session) pastVersion(tx *store.Tx, n *node) (*record.Version, error) {
	b, err := s.bucketOf(tx, n)
	if err != nil {
		return nil, err
	}
	v, err := pastFolder{tx: tx, catalog: s.catalog, bucket: b}.version(n.past)
	if v == nil || v.Inode != n.id {
		return nil, err
	}
	return v, nil
}

// pastDirectory takes a directory's owner and mode from the object that stood
// for it then. The top has the bucket's.
func (s *Session) pastDirectory(tx *store.Tx, n *node) (*record.Directory, error) {
	b, err := s.bucketOf(tx, n)
	if err != nil {
		return nil, err
	}
	// One link says that the number of subdirectories is unknown.
	d := &record.Directory{ID: n.id, Subdirectories: -1}
	place, err := catalog.Find(tx, b, n.past.key)
	if err != nil {
		return nil, err
	}
	object, err := catalog.VersionAsOf(tx, b, place, n.past.then)
	if object != nil && isType(object.Attributes.Mode, syscall.S_IFDIR) {
		d.Attributes = object.Attributes
	} else if err == nil && n.past.key == "" {
		live, err := tree.Directory(tx, place.In)
		if err != nil {
			return nil, err
		}
		d.Attributes = live.Attributes
	}
	d.Attributes.Accessed, d.Attributes.Modified, d.Attributes.Changed = n.past.then, n.past.then, n.past.then
	return d, err
}
