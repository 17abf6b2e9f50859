package files

import (
	"cmp"
	"strings"
	"sync"
	"syscall"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/files/substitute"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// dots is the number of entries that come before a directory's own: "." and "..".
const dots = 2

// PageRecordBytes ends a page early if its entries' records take more memory than this.
const PageRecordBytes = 512 << 10

// Listing is an open directory. It goes on from the name that it last gave, so
// entries that come and go don't make it skip or repeat the others.
type Listing struct {
	session *Session
	dir     *node
	parent  Inode

	mu sync.Mutex
	Position
}

// Position is how far a listing has come.
type Position struct {
	// Resume[i] is the name from which the offset First+i goes on. It covers
	// the last page, of which the kernel may have used only a part.
	First  uint64
	Resume []string
	Ended  bool // nothing followed the last page
}

// AtEnd reports whether nothing follows an offset.
func (p *Position) AtEnd(offset uint64) bool {
	return p.Ended && offset >= dots && offset == p.First+uint64(len(p.Resume))-1
}

// From returns the name from which an offset goes on, if that is known.
func (p *Position) From(offset uint64) (name string, known bool) {
	if offset > dots && offset-p.First < uint64(len(p.Resume)) {
		return p.Resume[offset-p.First], true
	}
	return "", false
}

// Page asks for the entries that fit a buffer.
type Page struct {
	Offset     uint64 // zero, or an entry's Next
	Bytes      int
	EntryBytes int  // what an entry takes beside its name
	Lookup     bool // return attributes, and count a lookup of each entry that has them
}

// Entry is a line of a listing. Unless it was LookedUp, only Inode and the type in Mode are set.
type Entry struct {
	Attr
	Name     string
	Next     uint64
	LookedUp bool
}

// List opens a directory.
func (s *Session) List(id Inode) (*Listing, error) {
	dir, err := s.node(id)
	if err != nil {
		return nil, err
	}
	l := &Listing{session: s, dir: dir, parent: id}
	return l, s.view(func(tx *store.Tx) error {
		b, err := s.bucketOf(tx, dir)
		switch {
		case err != nil:
			return err
		case b == nil:
			return s.actor.Authorize(policy.ListAllMyBuckets, nil, "", nil)
		case dir.past != nil:
			l.parent = s.locationOf(dir).dir
			return s.actor.Authorize(policy.ListBucketVersions, b, dir.past.key, nil)
		}
		d, err := s.directoryOf(tx, dir)
		if err != nil {
			return err
		}
		if id != s.root {
			l.parent = d.Parent
		}
		return s.actor.Authorize(policy.ListBucket, b, "", nil)
	})
}

// Read returns a page, which is empty at the end.
func (l *Listing) Read(page Page) ([]Entry, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.AtEnd(page.Offset) {
		return nil, nil
	}
	var entries []Entry
	for i, dot := range [dots]Entry{{Name: ".", Attr: Attr{Inode: l.dir.id}}, {Name: "..", Attr: Attr{Inode: l.parent}}} {
		if page.Offset == uint64(i) {
			page.Offset, page.Bytes = page.Offset+1, page.Bytes-page.EntryBytes-len(dot.Name)
			dot.Mode, dot.Next = syscall.S_IFDIR, page.Offset
			entries = append(entries, dot)
		}
	}
	if err := l.seek(page.Offset); err != nil || l.AtEnd(page.Offset) {
		return entries, err
	}
	start := len(entries)
	err := l.session.lookUpEntries(l.dir, func(tx *store.Tx) (found []lookupResult, err error) {
		entries, found, err = l.read(tx, page, entries[:start])
		return found, err
	}, func(i int, attr Attr) { entries[start+i].Attr, entries[start+i].LookedUp = attr, true })
	if err != nil {
		return nil, err
	}
	return entries, nil
}

// seek counts the entries up to an offset whose name isn't known. As that may take long, it holds up no rename.
func (l *Listing) seek(offset uint64) error {
	if _, known := l.From(offset); known || offset == dots {
		return nil
	}
	return l.session.store.ViewNoWait(func(tx *store.Tx) error {
		l.session.actIn(tx)
		f, err := l.session.folderOf(tx, l.dir)
		if err != nil {
			return err
		}
		skip, last := offset-dots, ""
		err = f.each("", func(c child) bool {
			skip, last = skip-1, c.name
			return skip > 0
		})
		if err == nil {
			l.Position = Position{First: offset, Resume: []string{last + "\x00"}, Ended: skip > 0}
		}
		return err
	})
}

func (l *Listing) read(tx *store.Tx, page Page, entries []Entry) ([]Entry, []lookupResult, error) {
	f, err := l.session.folderOf(tx, l.dir)
	if err != nil {
		return entries, nil, err
	}
	children, err := l.scan(f, page)
	var found []lookupResult
	for i, c := range children[:min(len(children), len(l.Resume)-1)] {
		entry := Entry{Name: strings.TrimSuffix(c.name, "/"), Next: page.Offset + uint64(i) + 1}
		// Only the names that start with a file's lie between it and a directory that would hide it.
		if !substitute.Spellable(c.name) || c.Dir == 0 && i+1 < len(children) && strings.HasPrefix(children[i+1].name, c.name) {
			if entry.Name, err = shownName(f, c.name); err != nil {
				break
			}
		}
		// A damaged entry has no type and no inode, and readdir(3) skips the number zero.
		entry.Inode = cmp.Or(c.Inode(), l.dir.id)
		if c.Dir != 0 {
			entry.Mode = syscall.S_IFDIR
		} else if c.Version != nil {
			entry.Mode = cmp.Or(c.Version.Attributes.Mode, syscall.S_IFREG)
		} else {
			l.noteDamaged(tx, f, c.name)
		}
		entries = append(entries, entry)
		if page.Lookup {
			found = append(found, l.resultOf(tx, c))
		}
	}
	return entries, found, err
}

// noteDamaged records an entry that is listed without its type and attributes.
func (l *Listing) noteDamaged(tx *store.Tx, f folder, name string) {
	prefix, err := l.session.prefix(tx, l.dir.id)
	if _, cause := f.get(name); cause != nil && err == nil {
		l.session.catalog.NoteDamaged(l.dir.bucket.name, prefix+name, cause)
	}
}

// resultOf returns the zero value for an entry that can't be read. Such an entry is still listed, and the
// error comes when it is used.
func (l *Listing) resultOf(tx *store.Tx, c child) lookupResult {
	if c.Exists() {
		if seen, err := l.session.resultOf(tx, l.dir, c); err == nil {
			return seen
		}
	}
	return lookupResult{}
}

// scan returns a page's children and the one after them, and notes how to go on from each.
func (l *Listing) scan(f folder, page Page) (children []child, err error) {
	from, _ := l.From(page.Offset)
	room := PageRecordBytes
	l.First, l.Resume, l.Ended = page.Offset, append(l.Resume[:0], from), true
	err = f.each(from, func(c child) bool {
		children = append(children, c)
		if page.Bytes -= page.EntryBytes + min(len(c.name)+substitute.MaxGrowth, substitute.MaxName); page.Bytes < 0 || room < 0 {
			l.Ended = false
			return false
		}
		room -= recordBytes(c.Version)
		l.Resume = append(l.Resume, c.name+"\x00")
		return true
	})
	l.Ended = l.Ended && err == nil
	return children, err
}
